"""Zip and tar archives and compressed files, unpacked into a folder of their own within a limit on their size."""

import bz2
import gzip
import lzma
import os
import re
import shutil
import tarfile
import tempfile
import threading
import zipfile
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeVar

from fctn_cli.errors import InputError
from fctn_cli.files.access import signatures
from fctn_cli.files.access.failures import plain_errors
from fctn_cli.files.access.reading import size_text
from fctn_cli.files.atomic import may_be_writing, this_writer

MOST_TIMES = 100  # a download unpacks to at most this many times its own size,
ALWAYS_BYTES = 10**9  # or to this if it is more, since a mask can shrink a thousandfold
ENTRY_BYTES = 4096  # what each file costs the disk besides its content
ENDINGS = re.compile(r"(\.tar)?\.(gz|gzip|bz2|xz)$|\.(zip|tar|tgz|tbz2?|txz)$", re.IGNORECASE)
_PREFIX = ".fctn-unpacked-"
_PIECE_BYTES = 1 << 20
_STREAMS: dict[bytes, Callable[[Path], Any]] = {signatures.GZIP: gzip.open, b"BZh": bz2.open, b"\xfd7z": lzma.open}
_SELF_CONTAINED = re.compile(r"(?<!\.ome)\.(jp2|tiff?)$", re.IGNORECASE)

Thing = TypeVar("Thing")

_lock = threading.RLock()
_shared: dict[Hashable, tuple[Any, ExitStack, list[None]]] = {}  # each thing in use, what closes it, and its users
_by_folder: dict[Path, "Download"] = {}


def is_packed(path: Path) -> bool:
    """Whether a file, whatever its name, is a wrapping for data and not a format of its own."""
    try:
        start = signatures.start_of(path)
    except OSError:  # whoever reads it will say why
        return False
    if start.startswith(b"PK\3\4"):
        wrapped = bool(ENDINGS.search(path.name)) or not is_npz(path)
    else:
        compressed = re.match(rb"\x1f\x8b\x08|BZh[1-9]1AY&SY|\xfd7zXZ", start) and not path.name.lower().endswith(
            ".nii.gz"
        )
        wrapped = bool(compressed) or _is_tar(start)
    return wrapped and bool(ENDINGS.search(path.name) or not signatures.envi_header_of(path))  # raw values begin anyhow


def _is_tar(start: bytes) -> bool:
    return start[257:262] == b"ustar"


def is_npz(path: Path) -> bool:
    if path.suffix.lower() == ".npz":
        return True
    with suppress(zipfile.BadZipFile, OSError, ValueError, NotImplementedError), zipfile.ZipFile(path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())
    return False


@contextmanager
def _sharing(key: Hashable, make: Callable[[ExitStack], Thing]) -> Iterator[Thing]:
    """Yield the one thing that all who ask for `key` at the same time use. The last of them closes it."""
    with _lock:
        if key not in _shared:
            with ExitStack() as resources:
                made = make(resources)
                _shared[key] = made, resources.pop_all(), []
        thing, resources, users = _shared[key]
        users.append(None)
    try:
        yield thing
    finally:
        with _lock:
            users.pop()
            if not users:
                del _shared[key]
                resources.close()


@contextmanager
def working_folder(scratch: Path | None) -> Iterator[Path]:
    """Yield a new folder, within a hidden one of this process. Those of this machine's killed runs are removed."""
    usable = scratch is not None and os.access(scratch, os.W_OK | os.X_OK)
    parent = Path(scratch if scratch and usable else tempfile.gettempdir()).resolve()

    def make(resources: ExitStack) -> str:
        for old in parent.glob(f"{_PREFIX}{this_writer().partition('-')[0]}-*"):
            if not may_be_writing("-".join(old.name.removeprefix(_PREFIX).split("-")[:2]), old):
                shutil.rmtree(old, ignore_errors=True)
        return resources.enter_context(tempfile.TemporaryDirectory("", f"{_PREFIX}{this_writer()}-", parent, True))

    with _sharing(parent, make) as root, tempfile.TemporaryDirectory(dir=root, ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def is_working_copy(path: Path) -> bool:
    return any(part.startswith(_PREFIX) for part in path.parts)


class Download:
    """One packed file's content in `folder`. A zip's rasters are empty files until they are fetched."""

    def __init__(self, path: Path, folder: Path) -> None:
        self.path, self.folder = path, folder
        outer = holding(path)
        self.outermost: Download = outer.outermost if outer else self  # an archive within another shares its limit
        self.limit, self.spent = max(ALWAYS_BYTES, MOST_TIMES * path.stat().st_size), 0
        self.is_archive = True
        self._waiting: dict[Path, zipfile.ZipInfo] = {}
        self._unpack()

    def _unpack(self) -> None:
        start = signatures.start_of(self.path)[:3]
        if start == b"PK\3":
            self._unzip()
            return
        with _STREAMS.get(start, lambda path: path.open("rb"))(self.path) as stream:
            self.is_archive = _is_tar(stream.read(signatures.LENGTH))
            stream.seek(0)
            if not self.is_archive:
                self._copy(stream, self._place(ENDINGS.sub("", self.path.name) or "data"))
                return
            with tarfile.open(fileobj=stream, mode="r|") as archive:
                for entry in archive:
                    if entry.issym() or entry.islnk():
                        raise InputError(f"{self.path.name} holds a link, {entry.name}. Unpack it yourself.")
                    if content := archive.extractfile(entry):
                        self._copy(content, self._place(entry.name))
                end = archive.offset
            stream.seek(end)
            if not stream.read(1):  # a whole tar ends in blocks of zeros
                raise EOFError("it ends before its last file")
            while piece := stream.read(_PIECE_BYTES):  # at its end, the stream verifies its checksum
                self._spend(len(piece))

    def _unzip(self) -> None:
        with zipfile.ZipFile(self.path) as archive:
            entries = [
                each for each in archive.infolist() if not (each.is_dir() or each.filename.startswith("__MACOSX"))
            ]
            if any(entry.flag_bits & 1 for entry in entries):
                raise InputError(f"{self.path.name} needs a password. Unpack it yourself.")
            self._spend(sum(entry.file_size for entry in entries), really=False)
            for entry in entries:
                target = self._place(entry.filename)
                if _SELF_CONTAINED.search(entry.filename):
                    self._waiting[target] = entry
                    target.touch()
                else:
                    with archive.open(entry) as content:
                        self._copy(content, target)

    def fetch(self, target: Path) -> None:
        if target in self._waiting:
            with (
                plain_errors(self.path),
                zipfile.ZipFile(self.path) as archive,
                archive.open(self._waiting[target]) as content,
            ):
                self._copy(content, target)
            del self._waiting[target]

    def _place(self, name: str) -> Path:
        parts = [part for part in re.split(r"[/\\]", name) if part not in ("", ".")]
        if ".." in parts or not parts:
            raise InputError(f"{self.path.name} holds a path that leaves it, {name!r}. Download it again.")
        self._spend(ENTRY_BYTES * len(parts))
        (target := self.folder.joinpath(*parts)).parent.mkdir(parents=True, exist_ok=True)
        return target

    def _copy(self, content: IO[bytes], target: Path) -> None:
        with target.open("wb") as file:
            while piece := content.read(_PIECE_BYTES):
                self._spend(len(piece))
                if (free := shutil.disk_usage(self.folder).free) < file.tell() + len(
                    piece
                ):  # its result needs room too
                    raise InputError(
                        f"{self.path.name} is unpacked in {self.folder.parent}, which has only {size_text(free)} left. "
                        "Make room, or choose an output on another disk with -o."
                    )
                file.write(piece)

    def _spend(self, size: int, really: bool = True) -> None:
        whole = self.outermost
        if whole.spent + size > whole.limit:
            raise InputError(
                f"{whole.path.name} unpacks to more than {size_text(whole.limit)}, the limit for a download of its "
                "size. If you trust it, unpack it yourself."
            )
        whole.spent += size * really


def unpacked(path: Path, scratch: Path | None) -> AbstractContextManager[Download]:
    """Unpack a file for the length of a `with` block. An input, its mask and its other variables share one copy."""

    def make(resources: ExitStack) -> Download:
        with plain_errors(path):
            download = Download(path, resources.enter_context(working_folder(scratch)))
        _by_folder[download.folder] = download
        resources.callback(_by_folder.pop, download.folder)
        return download

    return _sharing((path.resolve(), path.stat().st_size, path.stat().st_mtime_ns), make)


def holding(path: Path) -> Download | None:
    """Return the open download that a file, or a link to it, was unpacked from."""
    return next(filter(None, map(_by_folder.get, path.resolve().parents)), None) if _by_folder else None


def fetch(path: Path) -> None:
    """Give a file its content, if it is one that waits in a zip. A product has many bands that are never read."""
    with _lock:
        if download := holding(path):
            download.fetch(path.resolve())
