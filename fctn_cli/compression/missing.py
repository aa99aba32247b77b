"""Missing entries: a cheap fill that lets a block be transformed, and the mask that takes the fill out again."""

import lzma
import math

import numpy as np

from fctn_cli.arrays import Array, Region

MASK_FILTERS = [{"id": lzma.FILTER_LZMA2, "preset": 6, "dict_size": 1 << 20}]  # A block's mask is about 1 MB at most.
MASK_MEMORY = 1 << 27  # What a stream may ask of the decoder: more than the strongest preset of xz needs.


def fill(tensor: Array, missing: Array) -> Array:
    """Give each missing entry the mean of the smallest square around it, in its slice, that holds data."""
    if not missing.any():
        return tensor
    if tensor.shape[:2] == (1, 1):
        return np.where(missing, tensor[~missing].mean(), tensor)
    sums, counts = _pool(np.where(missing, 0, tensor)), _pool((~missing).astype(tensor.dtype))
    coarse = fill(sums / np.maximum(counts, 1), counts == 0)
    rows, columns = (np.arange(length) // 2 for length in tensor.shape[:2])
    return np.where(missing, coarse[rows[:, None], columns], tensor)


def pack_mask(missing: Array) -> bytes:
    if not missing.any():
        return b""
    # Columns go last because gaps are patches in a slice: they then make long runs.
    return lzma.compress(np.packbits(np.moveaxis(missing, 1, -1)).tobytes(), filters=MASK_FILTERS)


class Mask:
    """A packed mask, which is held as bits."""

    def __init__(self, stream: bytes, shape: tuple[int, ...]) -> None:
        decompressor, length = lzma.LZMADecompressor(lzma.FORMAT_XZ, MASK_MEMORY), (math.prod(shape) + 7) // 8
        self._shape, self._bits = shape, np.frombuffer(decompressor.decompress(stream, length), np.uint8)
        if len(self._bits) < length:
            raise ValueError("The mask is shorter than its block.")

    def __getitem__(self, region: Region) -> Array:
        row_entries = math.prod(self._shape[1:])
        start, stop = region[0].start * row_entries, region[0].stop * row_entries
        bits = np.unpackbits(self._bits[start // 8 : (stop + 7) // 8])[start % 8 :][: stop - start]
        rows = np.moveaxis(bits.view(bool).reshape(-1, *self._shape[2:], self._shape[1]), -1, 1)
        return rows[(slice(None), *region[1:])]


def _pool(tensor: Array) -> Array:
    for axis in (0, 1):
        tensor = np.add.reduceat(tensor, np.arange(0, tensor.shape[axis], 2), axis)
    return tensor
