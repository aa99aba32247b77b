"""Write a file or a folder so that it appears whole or not at all, and clear away what a killed writer left."""

import os
import shutil
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SILENT_SECONDS = 600  # a process on another machine that has written nothing for this long is taken for dead


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield an unused path beside `path`, and rename what was made there to `path` if the block succeeds.

    The temporary name is hidden and ends in `.part`, so that no glob for results finds it.
    A writer that infers its format from the suffix must therefore be told the format.
    A folder replaces a folder whole, so its writer must first have made sure that the old one is a result.
    """
    path = Path(path)
    temporary = _temporary(path)
    try:
        yield temporary
        if temporary.is_file():
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())  # network file systems report a full disk only now
        if temporary.is_dir() and path.is_dir():
            _replace_folder(temporary, path)
        else:
            os.replace(temporary, path)
    finally:
        _remove(temporary)


def remove_leftovers(paths: Iterable[Path]) -> None:
    """Remove what a killed process was writing to become one of `paths`."""
    for path in paths:
        for leftover in path.parent.glob(f"{_prefix(path)}*.part"):
            writer = leftover.name.removeprefix(_prefix(path)).rpartition("-")[0]
            if not may_be_writing(writer, leftover):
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


def _replace_folder(new: Path, path: Path) -> None:
    old = _temporary(path)
    try:
        os.rename(path, old)
        os.rename(new, path)
    finally:
        if not os.path.lexists(path):
            os.rename(old, path)
        _remove(old)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _temporary(path: Path) -> Path:
    return path.parent / f"{_prefix(path)}{this_writer()}-{os.urandom(8).hex()}.part"


def _prefix(path: Path) -> str:
    return f".fctn-{zlib.crc32(os.fsencode(path.name)):08x}-"
