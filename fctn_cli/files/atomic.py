"""Write a file so that it appears whole or not at all."""

import os
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield an unused path beside `path`, and rename what was made there to `path` if the block succeeds.

    The temporary name is hidden and ends in `.part`, so that no glob for results finds it.
    A writer that infers its format from the suffix must therefore be told the format.
    """
    path = Path(path)
    temporary = path.parent / f"{_prefix(path)}{os.urandom(8).hex()}.part"
    try:
        yield temporary
        if temporary.is_file():
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())  # network file systems report a full disk only now
        os.replace(temporary, path)
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary)
        else:
            temporary.unlink(missing_ok=True)


def remove_leftovers(paths: Iterable[Path]) -> None:
    """Remove what a killed process was writing to become one of `paths`."""
    for path in paths:
        for leftover in path.parent.glob(f"{_prefix(path)}*.part"):
            shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink(missing_ok=True)


def _prefix(path: Path) -> str:
    return f".fctn-{zlib.crc32(os.fsencode(path.name)):08x}-"
