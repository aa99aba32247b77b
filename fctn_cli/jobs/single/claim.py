"""A run's sole right to its outputs, and the checks on them that come before any work."""

import errno
import fcntl
import os
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from fctn_cli.errors import InputError, OutputBusy
from fctn_cli.files.atomic import remove_leftovers, together
from fctn_cli.jobs.reports.summary import read_report
from fctn_cli.jobs.single.checkpoint import Checkpoint, checkpoint_folder, unfinished
from fctn_cli.jobs.single.outputs import extra_outputs, preview_path, side_files
from fctn_cli.jobs.single.settings import Settings

LONGEST_NAME = 255  # bytes

_held: set[tuple[int, Path]] = set()  # each thread's locks


@dataclass(frozen=True)
class Claim:
    output: Path
    stamp: str
    named: list[Path]  # the files and folders that the user knows the outputs by
    found: dict[Path, tuple[int, int] | None]  # the version of each file that was there at the start
    outdated: list[Path]  # an earlier result's report and preview, if this job writes none

    @contextmanager
    def writing(self, checkpoint: Checkpoint | None = None) -> Iterator[None]:
        """Enclose the writing of all the outputs, which appear together at the end.

        A run that is killed within it may replace them the next time.
        """
        if path := self._rewritten():  # the file system has no locks, or the writer is not fctn
            raise InputError(f"{path} was written by another run during this one. Choose another name.")
        marker = checkpoint or Checkpoint(self.output, self.stamp)
        begun = self.stamp in unfinished(self.output)
        marker.begin()
        remove_leftovers(self.named)
        try:
            with together(self.named, self.outdated):
                yield
        except BaseException:
            if not (begun or self._rewritten()):  # there is neither saved work nor half a set of outputs
                marker.remove()
            raise
        marker.remove()

    def _rewritten(self) -> Path | None:
        return next((path for path, version in self.found.items() if _version(path) not in (version, None)), None)


@contextmanager
def claim(
    settings: Settings, output: Path, inputs: list[Path], stamp: str, parts: Iterable[Path] = ()
) -> Iterator[Claim]:
    """Check and lock all that the job will write: `output`, the further outputs, the report and the preview.

    `stamp` is the job's fingerprint. `parts` are the files that `check_output` gave for the cubes among them.
    """
    cubes, parts = [output, *extra_outputs(settings).values()], list(parts)
    sides = side_files(settings, output) if settings.command != "expand" else []
    files = [*(parts or cubes), *sides]
    # What lies in a folder that is itself an output shares its lock.
    folders = {folder for folder in cubes if any(folder in file.parents for file in files)}
    named = list(dict.fromkeys([*cubes, *(file for file in files if folders.isdisjoint(file.parents))]))
    _check_places(files, folders, checkpoint_folder(output), inputs)
    with ExitStack() as locks:
        for path in named:
            locks.enter_context(locked(path))
        remove_leftovers(named)  # first, since a folder that a killed run had set aside comes back
        found = {file: _version(file) for file in files}
        if not (settings.overwrite or stamp in unfinished(output)):
            for file in (file for file, version in found.items() if version):
                raise InputError(f"{file} exists. Add --overwrite to replace it, or choose another name.")
        earlier = _earlier_sides(output) if settings.overwrite else []
        yield Claim(output, stamp, named, found, [path for path in earlier if path not in sides])


def _earlier_sides(output: Path) -> list[Path]:
    """The report and the preview that an earlier run left beside `output`."""
    report = read_report(path := output.with_name(output.name + ".json"))
    if report is None:
        return []
    return [path, *([preview_path(output)] if report["settings"].get("preview") else [])]


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock on the name `path`, which ends with this process. Without locks on the file system, go on."""
    place = path.resolve()
    file = place.parent / f".fctn-{os.fsdecode(os.fsencode(place.name)[: LONGEST_NAME - 11])}.lock"
    if (key := (threading.get_ident(), file)) in _held:
        yield
        return
    try:
        descriptor = _lock(file)
    except BlockingIOError:
        raise OutputBusy(f"Another run is writing {path}. Wait for it to end, or choose another name.") from None
    _held.add(key)
    try:
        yield
    finally:
        _held.discard(key)
        if descriptor is not None:
            with suppress(OSError):
                file.unlink()  # before the release, or it might be the next holder's
            os.close(descriptor)


def _lock(file: Path) -> int | None:
    """Open and lock a file, which may be another user's. Raise BlockingIOError if another process holds it."""
    while (descriptor := _open_for_all(file)) is not None:
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise
            except OSError as error:
                if error.errno == errno.EBADF:  # NFS lets a mere reader take only a shared lock, which finds a holder
                    fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
                return descriptor  # any other error says that the file system has no locks
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), file.lstat()):
                    return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)  # its holder has just ended, and removed it
    return None


def _open_for_all(file: Path) -> int | None:
    """Open a lock's file, or make one that every user of the folder can open. None if none can be made there."""
    while True:
        with suppress(FileNotFoundError):
            for access in (os.O_RDWR, os.O_RDONLY):
                with suppress(PermissionError):
                    return os.open(file, access | os.O_NOFOLLOW)
            raise InputError(f"{file} is another user's lock, and cannot be read. If that run has ended, remove it.")
        try:
            descriptor = os.open(file, os.O_RDWR | os.O_CREAT | os.O_EXCL)
        except FileExistsError:
            continue
        except OSError:
            return None
        with suppress(OSError):
            os.fchmod(descriptor, 0o666)  # whatever the umask
        return descriptor


def _version(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _check_places(files: list[Path], folders: set[Path], checkpoint: Path, inputs: list[Path]) -> None:
    """Refuse to write over an input, twice to one file, or where nothing can be written."""
    for path in (*files, checkpoint):
        if len(os.fsencode(path.name)) > LONGEST_NAME:
            raise InputError(f"The name {path.name} is too long for a file. Choose a shorter one with -o.")
    for path, count in Counter(file.resolve() for file in files).items():
        if count > 1:
            raise InputError(f"Two of this job's outputs would both be {path}. Give each its own name.")
    sources = {(status.st_dev, status.st_ino) for status in map(os.stat, inputs)}
    for path in (*folders, *files):
        if path.exists() and (path.stat().st_dev, path.stat().st_ino) in sources:
            raise InputError(f"{path} is an input, and inputs are never overwritten. Choose another name.")
    for file in files:
        if file.exists() and not file.is_file():
            raise InputError(f"{file} is a folder or a device, not a file. Choose another name.")
        folder = file.parent
        while not folder.exists() and not folders.isdisjoint((folder, *folder.parents)):
            folder = folder.parent  # an output that is a folder is made as it is written
        if not folder.is_dir():
            raise InputError(f"The folder {folder} does not exist. Create it, or choose another place.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"The folder {folder} is not writable. Choose another place.")
