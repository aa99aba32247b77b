"""Write files and folders so that they appear whole or not at all, and clear away what a killed writer left."""

import ctypes
import filecmp
import os
import shutil
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

SILENT_SECONDS = 600  # a process on another machine that has written nothing for this long is taken for dead
# GDAL keeps a raster's statistics, overviews and mask under these endings, and would apply them to its successor.
DERIVED = (".aux.xml", ".ovr", ".msk")
AT_FDCWD, RENAME_EXCHANGE = -100, 2  # from Linux's fcntl.h and fs.h


@dataclass
class _Change:
    """Finished files and folders under their temporary names, which are to take their places together."""

    places: set[Path] = field(default_factory=set)  # what is written at or within one of these waits
    outdated: list[Path] = field(default_factory=list)
    waiting: dict[Path, Path] = field(default_factory=dict)  # each path's temporary one, in the order of writing

    def covers(self, path: Path) -> bool:
        return not path.name.endswith(".part") and not self.places.isdisjoint((path, *path.parents))

    def commit(self) -> None:
        """Once the first old file has gone there is no way back, so a signal to stop takes effect after the last."""
        inodes = {path: temporary.lstat().st_ino for path, temporary in self.waiting.items()}
        try:
            self._rename(inodes)
        except BaseException:
            self._rename(inodes)
            raise
        finally:
            self.discard()
        self.outdated = []

    def _rename(self, inodes: dict[Path, int]) -> None:
        """Several names cannot change at once. So all the old files but the first go before any new one comes."""
        left = [path for path in self.waiting if not (os.path.lexists(path) and path.lstat().st_ino == inodes[path])]
        derived = [path.with_name(path.name + ending) for path in left for ending in DERIVED]
        for path in (*self.outdated, *derived):
            if path not in self.waiting and os.path.isfile(path):
                path.unlink()
        for path in reversed(left[1:]):
            if path.is_dir():
                os.rename(path, self.waiting[path].with_suffix(".old"))
            elif path.is_file() and not filecmp.cmp(path, self.waiting[path], shallow=False):
                path.unlink()
        for path in left:
            temporary = self.waiting[path]
            if temporary.is_dir() and path.is_dir():
                if _exchange(temporary, path):
                    continue
                os.rename(path, temporary.with_suffix(".old"))
            os.replace(temporary, path)

    def discard(self) -> None:
        for path, temporary in self.waiting.items():
            _remove(temporary)
            _settle(temporary.with_suffix(".old"), path)
        self.waiting = {}


_change: ContextVar[_Change | None] = ContextVar("change", default=None)


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield an unused path beside `path`, and rename what was made there to `path` if the block succeeds.

    The temporary name is hidden and ends in `.part`, so that no glob for results finds it.
    A writer that infers its format from the suffix must therefore be told the format.
    A folder replaces a folder whole, so its writer must first have made sure that the old one is a result.
    """
    path, shared = _place(path), _change.get()
    change = shared if shared and shared.covers(path) else _Change()
    if not change.waiting.keys().isdisjoint((path, *path.parents)):  # it goes into a folder that must be there first
        change.commit()
    temporary = _temporary(path)
    try:
        yield temporary
        if temporary.is_file():
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())  # network file systems report a full disk only now
        change.waiting[path] = temporary
        if change is not shared:
            change.commit()
    except BaseException:
        _remove(temporary)
        raise


@contextmanager
def scratch_path(path: Path) -> Iterator[Path]:
    """Yield an unused path beside `path`, for something that is needed only while `path` is written."""
    temporary = _temporary(_place(path))
    try:
        yield temporary
    finally:
        _remove(temporary)


@contextmanager
def together(paths: Iterable[Path], outdated: Iterable[Path] = ()) -> Iterator[None]:
    """Hold back what `atomic_path` writes at or within `paths` until the block has succeeded.

    The `outdated` files, which describe what is replaced, are then removed. Within another such block, that one counts.
    """
    if outer := _change.get():
        yield
        outer.outdated += map(_place, outdated)
        return
    change = _Change(set(map(_place, paths)), list(map(_place, outdated)))
    token = _change.set(change)
    try:
        yield
        change.commit()
    finally:
        _change.reset(token)
        change.discard()


def written(path: Path) -> Path:
    """Where the file that was just written to `path` is now. Within `together`, it still has its temporary name."""
    change = _change.get()
    return change.waiting.get(_place(path), path) if change else path


def remove_leftovers(paths: Iterable[Path]) -> None:
    """Remove what a killed process was writing to become one of `paths`, or within one that is a folder."""
    for path in map(_place, paths):
        for leftover in (*path.parent.glob(f"{_prefix(path)}*"), *path.glob(".fctn-*.part")):
            if may_be_writing("-".join(leftover.name.split("-")[2:4]), leftover):
                continue
            if leftover.suffix == ".old":
                _settle(leftover, path)
            elif leftover.suffix == ".part":
                _remove(leftover)


def this_writer() -> str:
    """This process, as MACHINE-PID."""
    return f"{zlib.crc32(os.fsencode(os.uname().nodename)):08x}-{os.getpid()}"


def may_be_writing(writer: str, path: Path) -> bool:
    """Whether another process, whose `this_writer` was `writer`, may still be at work on `path`."""
    machine, _, pid = writer.partition("-")
    if writer == this_writer() or not pid.isdecimal():
        return False
    with suppress(OSError, OverflowError):
        if not this_writer().startswith(f"{machine}-"):
            return time.time() - path.stat().st_mtime < SILENT_SECONDS
        with suppress(PermissionError):  # another user's
            os.kill(int(pid), 0)
        return True
    return False


def _place(path: str | Path) -> Path:
    """One spelling for each name. A link to a folder is followed, so that the folder stays on its own disk."""
    path = Path(path)
    return path.resolve() if os.path.isdir(path) else path.absolute().parent.resolve() / path.name


def _exchange(one: Path, other: Path) -> bool:
    """Swap two names in one step, if the system and the file system can."""
    call = getattr(ctypes.CDLL(None), "renameat2", None)
    return call is not None and call(AT_FDCWD, os.fsencode(one), AT_FDCWD, os.fsencode(other), RENAME_EXCHANGE) == 0


def _settle(old: Path, path: Path) -> None:
    """Remove a folder that was set aside, or put it back if its successor never came."""
    if os.path.lexists(path):
        _remove(old)
    elif old.is_dir():
        os.rename(old, path)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(FileNotFoundError, PermissionError):  # another user's, in a folder with the sticky bit
            path.unlink()


def _temporary(path: Path) -> Path:
    return path.parent / f"{_prefix(path)}{this_writer()}-{os.urandom(8).hex()}.part"


def _prefix(path: Path) -> str:
    """What begins the names of all that is on its way to `path`, by however many steps."""
    if path.match(".fctn-????????-*.part"):
        return path.name[: len(".fctn-????????-")]
    return f".fctn-{zlib.crc32(os.fsencode(path.name)):08x}-"
