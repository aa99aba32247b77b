import io
import struct

import mrcfile
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fctn_cli.files import Header, conversion_notes, cropped, open_cube, write_cube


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


def world(path):
    """Return where the greatest value lies, in ångströms, by the rules of MRC2014."""
    with mrcfile.open(path) as mrc:
        fields, index, size = mrc.header, np.zeros(3), np.array(mrc.voxel_size.item())
        along = [fields.mapc - 1, fields.mapr - 1, fields.maps - 1]
        index[along] = np.unravel_index(mrc.data.argmax(), mrc.data.shape)[::-1]
        index[along] += [fields.nxstart, fields.nystart, fields.nzstart]
        gamma = np.radians(fields.cellb.gamma)
        edges = np.array([[1, np.cos(gamma), 0], [0, np.sin(gamma), 0], [0, 0, 1]])
        return edges @ (index * size) + fields.origin.item()


def nifti_world(path):
    image = nibabel.load(path)
    return 1e7 * nibabel.affines.apply_affine(image.affine, np.unravel_index(image.get_fdata().argmax(), image.shape))


@pytest.fixture(
    params=[
        {},
        {"origin": (30, -20, 10)},
        {"mapc": 3, "mapr": 1, "maps": 2, "nxstart": -4, "nystart": 2},
        {"mapc": 2, "mapr": 1, "cellb": (90, 90, 120), "ispg": 152},
    ],
    ids=["plain", "origin", "axis order", "oblique cell"],
)
def peak(request, tmp_path):
    values = np.zeros((7, 18, 20), "f4")
    values[4, 3, 15] = 9
    with mrcfile.new(tmp_path / "a.mrc", values) as mrc:
        mrc.voxel_size = (1.5, 2.5, 4.0)
        for name, value in request.param.items():
            mrc.header[name] = value
    return tmp_path / "a.mrc"


def test_a_map_keeps_its_hand_and_place_through_other_formats(peak, rewrite):
    assert_allclose(nifti_world(nifti := rewrite(peak, ".nii")), world(peak), atol=1e-3)
    for source in (nifti, rewrite(peak, ".h5")):
        assert_allclose(world(back := rewrite(source, ".mrc")), world(peak), atol=1e-3)
        assert_array_equal(mrcfile.read(back), mrcfile.read(peak))
        with open_cube(source) as cube:
            assert conversion_notes(back, cube.header) == []


def test_a_part_keeps_its_axis_order_cell_and_place(peak, tmp_path):
    with open_cube(peak) as cube:
        part = Header.from_json(cropped(cube.header, np.s_[2:6, 1:9, 10:18]).to_json())
        for name in ("b.mrc", "b.nii"):
            write_cube(tmp_path / name, cube.values[1:9, 10:18, 2:6], part)
            assert conversion_notes(tmp_path / name, part) == []
    assert_allclose([world(tmp_path / "b.mrc"), nifti_world(tmp_path / "b.nii")], [world(peak)] * 2, atol=1e-3)
    with mrcfile.open(peak) as old, mrcfile.open(tmp_path / "b.mrc") as new:
        assert all(old.header[name] == new.header[name] for name in ("mapc", "mapr", "cella", "cellb", "mx", "ispg"))


def test_a_part_of_a_tilt_series_has_its_own_tilt_angles(tmp_path, ramp):
    with mrcfile.new(tmp_path / "a.st", ramp((8, 6, 7), "f4")) as mrc:
        mrc.set_image_stack()
        mrc.set_extended_header(np.arange(10, dtype="<i2").view("V1"))
        mrc.header.exttyp, mrc.header.extra2 = b"SERI", bytes(16) + struct.pack("<2h", 2, 1) + bytes(64)
    with open_cube(tmp_path / "a.st") as cube:
        write_cube(tmp_path / "b.st", cube.values[:, :, 3:5], cropped(cube.header, np.s_[3:5, 0:6, 0:7]))
    with mrcfile.open(tmp_path / "b.st") as mrc:
        assert mrc.extended_header.view("<i2").tolist() == [3, 4]


@pytest.mark.parametrize("x", [1, -1])
def test_a_nifti_volume_is_never_mirrored(tmp_path, ramp, rewrite, x):
    nibabel.save(nibabel.Nifti1Image(ramp((5, 6, 7)), np.diag([2 * x, 3, 4, 1])), tmp_path / "a.nii")
    with open_cube(tmp_path / "a.nii") as cube, mrcfile.open(rewrite(tmp_path / "a.nii", ".mrc")) as mrc:
        assert (mrc.header.mapr, mrc.header.mapc) == ((1, 2) if x > 0 else (2, 1))  # the second is a quarter turn
        assert ("the affine" in str(conversion_notes(tmp_path / "b.mrc", cube.header))) == (x < 0)
