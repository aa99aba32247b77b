"""Writes a dataset's gzip chunks on all threads, with libdeflate. HDF5 has one thread and the slower zlib."""

from itertools import product

import h5py
import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.parallel import each

DEFLATE, SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE


def filters_of(dataset: h5py.Dataset) -> list[int]:
    creation = dataset.id.get_create_plist()
    return [creation.get_filter(index)[0] for index in range(creation.get_nfilters())]


def fastest_writer(dataset: h5py.Dataset) -> "h5py.Dataset | DeflatedChunks":
    """What to assign regions of whole chunks to: `dataset` itself, unless it holds plain numbers under gzip."""
    plain = dataset.dtype.kind in "iuf" and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    return DeflatedChunks(dataset) if plain and filters_of(dataset) in ([DEFLATE], [SHUFFLE, DEFLATE]) else dataset


class DeflatedChunks:
    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset = dataset

    def __setitem__(self, region: Region, values: Array) -> None:
        """`region` begins where a chunk does."""
        from imagecodecs import deflate_encode

        dataset = self._dataset
        sides, dtype, shuffle, level = dataset.chunks, dataset.dtype, dataset.shuffle, dataset.compression_opts

        def packed(corner: tuple[int, ...]) -> bytes:
            chunk = values[tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))]
            entries = np.ascontiguousarray(chunk, dtype).view(np.uint8).reshape(-1, dtype.itemsize)
            return bytes(deflate_encode((entries.T if shuffle else entries).tobytes(), level))

        whole = [length - length % side for length, side in zip(values.shape, sides, strict=True)]
        corners = list(product(*(range(0, end, side) for end, side in zip(whole, sides, strict=True))))
        for corner, chunk in zip(corners, each(packed, corners), strict=True):
            dataset.id.write_direct_chunk([part.start + at for part, at in zip(region, corner, strict=True)], chunk)
        # The chunks at the array's edge are left to HDF5, as a file may ask that they be stored without filters.
        for axis, end in enumerate(whole):
            if (edge := values[(*map(slice, whole[:axis]), slice(end, None))]).size:
                starts = (part.start + end * (k == axis) for k, part in enumerate(region))
                dataset[tuple(slice(at, at + length) for at, length in zip(starts, edge.shape, strict=True))] = edge
