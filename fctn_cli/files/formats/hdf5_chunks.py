"""Reads and writes a dataset's gzip chunks on all threads, with libdeflate. HDF5 has one thread and the slower zlib."""

import math
from contextlib import suppress
from itertools import product

import h5py
import numpy as np

from fctn_cli.arrays import Array, Region, extent, whole
from fctn_cli.parallel import each, in_pieces

DEFLATE, SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE


def filters_of(dataset: h5py.Dataset) -> list[int]:
    creation = dataset.id.get_create_plist()
    return [creation.get_filter(index)[0] for index in range(creation.get_nfilters())]


def fastest(dataset: h5py.Dataset) -> "h5py.Dataset | DeflatedChunks":
    """What to read regions from, or assign whole chunks to: `dataset` itself, unless it has plain numbers in gzip."""
    plain = dataset.dtype.kind in "iuf" and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    return DeflatedChunks(dataset) if plain and filters_of(dataset) in ([DEFLATE], [SHUFFLE, DEFLATE]) else dataset


class DeflatedChunks:
    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset = dataset

    def __getitem__(self, region: Region, /) -> Array:
        """Parts of chunks are left to HDF5, which caches them. So is a chunk that is absent, unfiltered or damaged."""
        spans = zip(region, self._dataset.chunks, self._dataset.shape, strict=True)
        if all(part.start % side == 0 and (part.stop % side == 0 or part.stop == end) for part, side, end in spans):
            with suppress(OSError, RuntimeError, ValueError):
                return self._inflated(region)
        return np.asarray(self._dataset[region])

    def _inflated(self, region: Region) -> Array:
        from imagecodecs import deflate_decode

        dataset, values = self._dataset, np.empty(extent(region), self._dataset.dtype)
        sides, shuffle, width = dataset.chunks, dataset.shuffle, values.itemsize
        corners = list(product(*(range(0, end, side) for end, side in zip(values.shape, sides, strict=True))))
        starts = np.array([part.start for part in region])
        stored = [dataset.id.read_direct_chunk(tuple((starts + corner).tolist())) for corner in corners]

        def unpack(some: slice) -> None:
            entries = np.empty(sides, values.dtype)
            planes = entries.reshape(-1, 1).view(np.uint8)
            for corner, (skipped_filters, packed) in zip(corners[some], stored[some], strict=True):
                if skipped_filters:
                    raise ValueError
                raw = np.frombuffer(deflate_decode(packed, out=entries.nbytes), np.uint8)
                for byte, plane in enumerate(raw.reshape(width, -1) if shuffle else raw.reshape(-1, width).T):
                    planes[:, byte] = plane.reshape(entries.size)
                target = values[tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))]
                target[...] = entries[whole(target.shape)]

        in_pieces(unpack, len(corners), math.prod(sides) * width)
        return values

    def __setitem__(self, region: Region, values: Array) -> None:
        """`region` begins where a chunk does."""
        from imagecodecs import deflate_encode

        dataset = self._dataset
        sides, dtype, shuffle, level = dataset.chunks, dataset.dtype, dataset.shuffle, dataset.compression_opts

        def packed(corner: tuple[int, ...]) -> bytes:
            chunk = values[tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))]
            entries = np.ascontiguousarray(chunk, dtype).view(np.uint8).reshape(-1, dtype.itemsize)
            return bytes(deflate_encode((entries.T if shuffle else entries).tobytes(), level))

        full = [length - length % side for length, side in zip(values.shape, sides, strict=True)]
        corners = list(product(*(range(0, end, side) for end, side in zip(full, sides, strict=True))))
        for corner, chunk in zip(corners, each(packed, corners), strict=True):
            dataset.id.write_direct_chunk([part.start + at for part, at in zip(region, corner, strict=True)], chunk)
        # The chunks at the array's edge are left to HDF5, as a file may ask that they be stored without filters.
        for axis, end in enumerate(full):
            if (edge := values[(*map(slice, full[:axis]), slice(end, None))]).size:
                starts = (part.start + end * (k == axis) for k, part in enumerate(region))
                dataset[tuple(slice(at, at + length) for at, length in zip(starts, edge.shape, strict=True))] = edge
