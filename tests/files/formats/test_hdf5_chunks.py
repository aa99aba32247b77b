"""Chunks that fctn compresses or inflates itself hold the same values as those that HDF5 does."""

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


VALUES = np.random.default_rng(0).integers(0, 250, (23, 20, 9))
WHOLE = np.s_[0:23, 0:20, 0:9]


@pytest.mark.parametrize("dtype", ["u1", "<i2", ">i2", "<f2", ">f4", "<f8"])
@pytest.mark.parametrize("chunks", [(4, 5, 3), (5, 4, 9), (2, 30, 2)])
@pytest.mark.parametrize("shuffle", [False, True])
def test_what_hdf5_wrote_is_read_in_any_region(tmp_path, dtype, chunks, shuffle):
    layout = {"dtype": dtype, "chunks": chunks, "maxshape": [None] * 3, "compression": 4, "shuffle": shuffle}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=VALUES, **layout)
    with h5py.File(tmp_path / "a.h5") as file, threads(2):
        reader = fastest(file["a"])
        np.testing.assert_array_equal(reader._inflated(WHOLE), VALUES)
        for region in (WHOLE, np.s_[20:23, 0:20, 0:9], np.s_[3:7, 1:20, 2:3]):
            np.testing.assert_array_equal(reader[region], VALUES[region])


@pytest.mark.parametrize("written", [0, 8])
def test_chunks_that_were_never_written_have_the_fill_value(tmp_path, written):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("a", VALUES.shape, "i2", chunks=(4, 5, 3), compression=4, fillvalue=-7)
        dataset[:written] = VALUES[:written]
    with h5py.File(tmp_path / "a.h5") as file:
        values = fastest(file["a"])[WHOLE]
    np.testing.assert_array_equal(values[:written], VALUES[:written])
    assert (values[written:] == -7).all()


def test_a_chunk_that_skipped_its_filters_is_read_and_a_damaged_one_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in ("skipped", "damaged"):
            file.create_dataset(name, data=VALUES, dtype="<i2", chunks=(4, 5, 3), compression=4, shuffle=True)
        file["skipped"].id.write_direct_chunk((0, 0, 0), VALUES[:4, :5, :3].astype("<i2").tobytes(), filter_mask=3)
        packed = bytearray(file["damaged"].id.read_direct_chunk((0, 0, 0))[1])
        packed[len(packed) // 2] ^= 1
        file["damaged"].id.write_direct_chunk((0, 0, 0), bytes(packed))
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_array_equal(fastest(file["skipped"])[WHOLE], VALUES)
        with pytest.raises(OSError):
            fastest(file["damaged"])[WHOLE]
