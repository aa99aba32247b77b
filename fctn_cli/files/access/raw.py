"""Uncompressed arrays on disk, read and written by regions in bounded memory."""

import math
import os
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, BinaryIO, Literal

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.files.access.regions import extent, inverse, permuted

WINDOW_BYTES = 1 << 24  # mapped pages count as resident, so only this much is mapped at a time


class RawArray:
    """An array at `offset` in an open file. `layout` lists its axes from slowest on disk to fastest."""

    def __init__(
        self, file: BinaryIO, shape: Sequence[int], dtype: Any, offset: int = 0, layout: Sequence[int] | None = None
    ) -> None:
        self._file, self._offset = file, offset
        self.dtype = np.dtype(dtype)
        self.layout = tuple(layout or range(len(shape)))
        self._shape = tuple(shape[axis] for axis in self.layout)
        self.end = offset + math.prod(shape) * self.dtype.itemsize

    def allocate(self) -> "RawArray":
        """Claim the disk space now: a full disk met through a memory map would kill the process."""
        self._file.flush()
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(self._file.fileno(), 0, self.end)
                return self
            except OSError:
                pass  # some file systems lack it; on a full disk the writes below raise again
        for start in range(self._file.seek(0, os.SEEK_END), self.end, WINDOW_BYTES):
            self._file.write(bytes(min(WINDOW_BYTES, self.end - start)))
        self._file.flush()
        return self

    def __getitem__(self, region: Region, /) -> Array:
        region = permuted(region, self.layout)
        values = np.empty(extent(region), self.dtype.newbyteorder("="))
        for place, window in self._windows(region, "r"):
            values[place] = window
        return values.transpose(inverse(self.layout))

    def __setitem__(self, region: Region, values: Array) -> None:
        values = values.transpose(self.layout)
        for place, window in self._windows(permuted(region, self.layout), "r+"):
            window[...] = values[place]

    def _windows(self, region: Region, mode: Literal["r", "r+"]) -> Iterator[tuple[tuple[Any, ...], Array]]:
        """Yield mapped pieces of `region`, each with its index within the region."""
        strides = [math.prod(self._shape[axis + 1 :]) * self.dtype.itemsize for axis in range(len(self._shape))]
        axis = next(axis for axis, stride in enumerate(strides) if stride <= WINDOW_BYTES)
        span, step = region[axis], WINDOW_BYTES // strides[axis]
        for index in product(*map(range, extent(region[:axis]))):
            base = self._offset + sum((region[a].start + i) * strides[a] for a, i in enumerate(index))
            for start in range(span.start, span.stop, step):
                count = min(step, span.stop - start)
                shape = (count, *self._shape[axis + 1 :])
                window = np.memmap(self._file, self.dtype, mode, base + start * strides[axis], shape)
                place = slice(start - span.start, start - span.start + count)
                yield (*index, place), window[(slice(None), *region[axis + 1 :])]
