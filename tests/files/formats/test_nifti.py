import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

nibabel = pytest.importorskip("nibabel")

AFFINE = np.array([[0, -2, 0, 10], [1.5, 0, 0, -4], [0, 0, 3, 7], [0, 0, 0, 1]])


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.img"])
@pytest.mark.parametrize(("version", "endianness"), [(1, "<"), (1, ">"), (2, "<")])
def test_nibabel_finds_values_and_geometry_intact(tmp_path, ramp, rewrite, read, name, version, endianness):
    kind = getattr(nibabel, f"Nifti{version}Image")
    image = kind(ramp((5, 9, 8, 4), "f8"), AFFINE, kind.header_class(endianness=endianness), dtype="int16")
    image.header.set_xyzt_units("mm", "sec")
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a note"))
    nibabel.save(image, tmp_path / name)
    old, new = nibabel.load(tmp_path / name), nibabel.load(rewrite(tmp_path / name))
    assert_allclose(read(tmp_path / name), old.get_fdata())
    assert_array_equal(new.get_fdata(), old.get_fdata())
    assert_array_equal(new.affine, AFFINE)
    assert (new.get_data_dtype(), new.header.get_xyzt_units()) == (old.get_data_dtype(), ("mm", "sec"))
    assert new.header.extensions[0].get_content() == b"a note"


def test_the_affine_survives_a_trip_through_hdf5(tmp_path, ramp, rewrite):
    nibabel.save(nibabel.Nifti1Image(ramp((5, 9, 8)), AFFINE), tmp_path / "a.nii")
    assert_array_equal(nibabel.load(rewrite(rewrite(tmp_path / "a.nii", ".h5"), ".nii")).affine, AFFINE)
