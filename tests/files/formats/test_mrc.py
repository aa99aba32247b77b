import io
import struct

import mrcfile
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fctn_cli.files import Header, open_cube, write_cube


def save(path, values, **options):
    with mrcfile.new(path, values, **options) as mrc:
        mrc.voxel_size = (1.5, 2.5, 4.0)
        mrc.header.origin = (3, 2, 1)
        mrc.set_extended_header(np.frombuffer(b"tilt angles here", "V1"))
        mrc.header.exttyp = b"SERI"
    return path


@pytest.mark.parametrize("dtype", ["i1", "<i2", ">i2", "u2", "f2", "f4"])
@pytest.mark.parametrize("shape", [(6, 7), (5, 6, 7), (2, 3, 6, 7)])
def test_a_result_is_valid_and_keeps_the_header(tmp_path, ramp, rewrite, shape, dtype):
    values = (ramp(shape) // 4).astype(dtype)
    path = rewrite(save(tmp_path / "a.mrc", values), change=lambda values: values + 9)
    assert mrcfile.validate(path, io.StringIO())
    with mrcfile.open(path) as mrc:
        assert_array_equal(mrc.data, values + 9)
        assert (mrc.data.dtype, mrc.voxel_size.item(), mrc.header.origin.item()) == (dtype, (1.5, 2.5, 4), (3, 2, 1))
        assert mrc.extended_header.tobytes() == b"tilt angles here"


@pytest.mark.parametrize(("name", "compression"), [("a.rec", None), ("emd.map.gz", "gzip")])
def test_a_volume_has_its_depths(tmp_path, ramp, name, compression):
    with open_cube(save(tmp_path / name, values := ramp((3, 6, 7), "f4"), compression=compression)) as cube:
        assert_array_equal(cube.values[()], values.transpose(1, 2, 0))
        assert (cube.axes[2].role, cube.axes[2].coordinates, cube.axes[2].units) == ("depth", (0, 4, 8), "Å")
        assert cube.streams == (compression is None)


def test_an_old_imod_file_has_unsigned_bytes_and_no_mark(tmp_path, ramp, rewrite, read):
    data = bytearray(save(path := tmp_path / "a.st", (values := ramp((3, 16, 17))).view("i1")).read_bytes())
    data[152:160], data[208:216] = struct.pack("<2i", 1146047817, 0), bytes(8)
    path.write_bytes(data)
    assert values.max() > 127
    for file in (path, rewrite(path)):
        assert_array_equal(read(file), values.transpose(1, 2, 0))


def test_a_converted_volume_keeps_its_voxel_size(tmp_path, ramp):
    spacing = {"row": [2, "nm"], "column": [1, "nm"], "depth": [0.005, "µm"]}
    header = Header("array", (6, 7, 5), ("row", "column", "depth"), "u1", metadata={"spacing": spacing})
    write_cube(tmp_path / "a.mrc", (values := ramp(header.shape)).astype(float), header)
    assert mrcfile.validate(tmp_path / "a.mrc", io.StringIO())
    with mrcfile.open(tmp_path / "a.mrc") as mrc:
        assert mrc.is_volume() and mrc.voxel_size.item() == (10, 20, 50)
        assert_array_equal(mrc.data, values.transpose(2, 0, 1))
