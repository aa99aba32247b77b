"""Chunks that fctn compresses itself read back as those that HDF5 compresses."""

import h5py
import numpy as np
import pytest

from fctn_cli.files.formats.hdf5_chunks import DeflatedChunks, fastest
from fctn_cli.parallel import threads


@pytest.mark.parametrize("dtype", ["u1", "<i2", ">i2", "<f2", ">f4", "<f8"])
@pytest.mark.parametrize("chunks", [(4, 5, 3), (5, 4, 9), (2, 30, 2)])
@pytest.mark.parametrize("filters", [{"compression": 0}, {"compression": 9, "shuffle": True}])
def test_whole_and_cut_chunks_read_back(tmp_path, dtype, chunks, filters):
    values = np.random.default_rng(0).integers(0, 250, (9, 20, 23)).astype(np.dtype(dtype).newbyteorder("=")).T
    with h5py.File(tmp_path / "a.h5", "w") as file, threads(2):
        dataset = file.create_dataset(
            "a", data=values[::-1], dtype=dtype, chunks=chunks, maxshape=[None] * 3, **filters
        )
        writer = fastest(dataset)
        assert isinstance(writer, DeflatedChunks)
        for region in (np.s_[0:20, 0:20, 0:9], np.s_[20:23, 0:20, 0:9]):
            writer[region] = values[region]
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_array_equal(file["a"], values)


@pytest.mark.parametrize(
    "options", [{}, {"compression": "lzf"}, {"compression": 4, "fletcher32": True}, {"compression": 4, "dtype": bool}]
)
def test_other_datasets_are_left_to_hdf5(tmp_path, options):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("a", (4, 4), **{"dtype": "f4"} | options)
        assert fastest(dataset) is dataset
