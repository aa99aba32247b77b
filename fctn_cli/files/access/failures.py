"""Put the blame for a failed read or write where it belongs: on the file, the disk, the memory or the software."""

import errno
import os
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from fctn_cli.errors import NO_MEMORY, InputError

PROBE_BYTES = 1 << 20  # more than a full disk still has to spare
_MISTAKES = (AttributeError, ImportError, NameError, TypeError, AssertionError)  # of a program, whatever the file
_SLIPS = (LookupError, ArithmeticError)  # likewise, except that decoders raise them for a file's broken tables
_SYSTEM = {errno.EIO, errno.EMFILE, errno.ENFILE, errno.ESTALE, errno.ENOENT, errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_ALLOCATION = re.compile(r"memory allocation|out of memory|bad_alloc|failed to allocate", re.IGNORECASE)
_UNSUPPORTED = re.compile(r"not (yet )?(supported|implemented)|requires the .* package|missing codec", re.IGNORECASE)


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path.name} is truncated or damaged ({_detail(cause)}). Copy or export it again.")


def _detail(cause: object) -> str:
    words = "".join(filter(str.isprintable, " ".join(str(cause).split())))
    return words[:200].rstrip(".") or type(cause).__name__


@contextmanager
def plain_errors(path: Path) -> Iterator[None]:
    """Turn what a library raises on a bad file into one line. Faults of the machine or of a program pass through."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{error.filename or path} cannot be read: permission denied. Check who owns it.") from error
    except Exception as error:  # decoders raise every kind, from struct.error to KeyError
        _check_memory(error)
        depth, library = _origin(error)
        if (depth <= 1 and isinstance(error, _MISTAKES)) or (depth == 0 and isinstance(error, _SLIPS)):
            raise
        if isinstance(error, _MISTAKES):
            raise InputError(
                f"{library} failed on {path.name} ({type(error).__name__}: {_detail(error)}). "
                f"If other programs read the file, update {library}; if not, copy or export it again."
            ) from error
        if type(error).__module__ == "builtins" and getattr(error, "errno", 0) in _SYSTEM:
            raise
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(str(error)):
            raise InputError(
                f"{path.name} uses something that the installed libraries do not read ({_detail(error)}). "
                "Update them, or save it in a plainer form."
            ) from error
        raise damaged(path, error) from error


def _origin(error: Exception) -> tuple[int, str]:
    """Return how many calls deep in a library an error arose, which is 0 in this package, and the library's name."""
    modules = [str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_tb(error.__traceback__)]
    foreign = list(takewhile(lambda module: not module.startswith("fctn_cli."), reversed(modules)))
    packages = (module.partition(".")[0] for module in reversed(foreign))
    return len(foreign), next((name for name in packages if name not in sys.stdlib_module_names), "Python")


def _check_memory(error: Exception) -> None:
    if getattr(error, "errno", None) == errno.ENOMEM or NO_MEMORY.search(str(error)) or _ALLOCATION.search(str(error)):
        raise MemoryError(str(error)) from error


@contextmanager
def disk_errors(path: Path, size: int) -> Iterator[None]:
    """Find out whether the disk made a library fail to write about `size` bytes to the temporary file `path`.

    NetCDF and GDAL give no error number. If the disk refuses a further write too, its own error is raised instead.
    """
    try:
        yield
    except (OSError, RuntimeError, ValueError) as error:
        if not isinstance(error, InputError):
            _check_memory(error)
            try:
                with path.open("ab") as file:
                    file.write(os.urandom(PROBE_BYTES))  # zeros take no room where the file system compresses
                    file.truncate(max(size, file.tell()))
                    os.fsync(file.fileno())
            finally:
                with suppress(OSError):
                    os.truncate(path, 0)  # removing the file frees nothing while a descriptor of it is open
        raise


def disconnect(path: Path) -> None:
    """Send whatever a library has yet to write to the abandoned file `path` nowhere, so that it can close the file.

    NetCDF crashes the process if HDF5 fails to write while closing. HDF5 may go on counting the file as open, and
    would refuse a later one with the same inode, so one descriptor is left open to keep that number in use.
    """
    with suppress(OSError), open(os.devnull, "r+b") as nowhere:
        target = path.stat()
        for descriptor in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):
                if os.path.samestat(os.fstat(descriptor), target):
                    os.dup2(nowhere.fileno(), descriptor, inheritable=False)
        os.open(path, os.O_RDONLY)
