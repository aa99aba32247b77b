"""Tell formats apart where a few magic bytes are not enough, without loading their libraries."""

from pathlib import Path

LENGTH = 1024  # how much of a file's start the tests are given
_HDF5 = b"\x89HDF\r\n\x1a\n"


def is_hdf5(path: Path, start: bytes) -> bool:
    """The signature may follow a user block of 512 bytes, or of 1024, 2048 and so on."""
    offset, size = 0, path.stat().st_size
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return True
            offset = max(512, 2 * offset)
    return False
