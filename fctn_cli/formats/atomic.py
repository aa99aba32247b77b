"""Write a file so that it appears whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield an unused path beside `path`, and rename what was made there to `path` if the block succeeds.

    The temporary name is hidden and ends in `.part`, so that no glob for results finds it.
    A writer that infers its format from the suffix must therefore be told the format.
    """
    path = Path(path)
    temporary = path.parent / f".fctn-{os.urandom(8).hex()}.part"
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
