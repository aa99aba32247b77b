"""Numbers of a fixed size, deflated: the first byte of every number, then the second, and so on."""

import zlib
from typing import Any

import numpy as np

from fctn_cli.arrays import Array


def pack_planes(values: Array, level: int = 9) -> bytes:
    flat = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1)
    return zlib.compress(flat.view(np.uint8).reshape(-1, values.itemsize).T.tobytes(), level)


def unpack_planes(stream: bytes, count: int, dtype: np.dtype[Any]) -> Array:
    planes = inflate(stream, count * dtype.itemsize).reshape(dtype.itemsize, count)
    return planes.T.copy().view(dtype.newbyteorder("<")).reshape(-1).astype(dtype, copy=False)


def inflate(stream: bytes, length: int) -> Array:
    """Return the bytes of a zlib stream that must hold `length` of them. No more are ever made."""
    data = zlib.decompressobj().decompress(stream, length + 1)
    if len(data) != length:
        raise ValueError("The zlib stream has another length than its place allows.")
    return np.frombuffer(data, np.uint8)
