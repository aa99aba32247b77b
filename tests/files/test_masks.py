import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from fctn_cli.files import open_cube, summarize


@pytest.fixture
def stack(tmp_path, ramp):
    np.save(tmp_path / "stack.npy", ramp((4, 24, 32)))
    return tmp_path / "stack.npy"


@pytest.fixture
def observed():
    plane = np.ones((24, 32), bool)
    plane[8:16, :16] = False
    return plane


@pytest.mark.parametrize(("name", "mode"), [("m.png", "1"), ("m.png", "RGB"), ("m.jpg", "L"), ("m.tif", "L")])
@pytest.mark.parametrize("marks", ["observed", "missing"])
def test_a_picture_masks_the_whole_stack(tmp_path, stack, observed, read, name, mode, marks):
    Image.fromarray(observed == (marks == "observed")).convert(mode).save(tmp_path / name)
    values = read(stack, mask=tmp_path / name, mask_marks=marks)
    assert_array_equal(np.isfinite(values), np.dstack([observed] * 4))


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
def test_a_full_mask_may_be_in_file_or_canonical_order(tmp_path, stack, order):
    mask = np.random.default_rng(0).random((4, 24, 32)) < 0.5
    np.save(tmp_path / "m.npy", mask.transpose(order))
    with open_cube(stack, mask=tmp_path / "m.npy") as cube:
        assert_array_equal(np.isfinite(cube.values[2:9, 3:5]), mask.transpose(1, 2, 0)[2:9, 3:5])
        assert cube.files == [stack, tmp_path / "m.npy"]


def test_a_mask_in_the_input_is_not_taken_for_the_data(tmp_path, ramp):
    with h5py.File(path := tmp_path / "a:b.h5", "w") as file:
        file["scan"], file["quality/good"] = ramp((9, 8, 4)), np.arange(288).reshape(9, 8, 4) % 2
    with open_cube(path, mask=f"{path}:quality/good") as cube:
        assert (cube.header.dataset, summarize(cube.values).missing, cube.files) == ("scan", 144, [path])


def test_a_wrong_shape_names_the_right_ones(tmp_path, stack, observed, refusal):
    np.save(tmp_path / "m.npy", observed.T)
    assert "32×24, which does not fit the input. Give a mask of shape 4×24×32 or 24×32" in refusal(
        stack, mask=tmp_path / "m.npy"
    )


def test_values_under_the_mask_do_not_sway_the_guess(tmp_path):
    rng = np.random.default_rng(0)
    misleading = 1000 * rng.random(40)[:, None, None] + rng.random((40, 40, 40))
    np.save(tmp_path / "a.npy", misleading)
    with open_cube(tmp_path / "a.npy") as cube:
        assert cube.header.axes[0] != "row"
    np.save(tmp_path / "m.npy", mask := rng.random(misleading.shape) < 0.1)
    np.save(tmp_path / "a.npy", np.where(mask, rng.random(mask.shape), misleading))
    with open_cube(tmp_path / "a.npy", mask=tmp_path / "m.npy") as cube:
        assert cube.header.axes[0] == "row"


def test_missing_values_and_infinities(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[0.1, np.inf, 2], [-np.inf, np.nan, 4]], np.float32))
    with open_cube(tmp_path / "a.npy", missing=[0.1]) as cube:
        assert summarize(cube.values) == (4, 2, 4, 3)


@pytest.mark.parametrize("value", [-999, -9.99])
def test_a_missing_value_of_packed_data_may_be_stored_or_physical(tmp_path, read, value):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = np.array([[-999, 100], [200, 300]], "i2")
        file["a"].attrs["scale_factor"] = 0.01
    assert_array_equal(read(tmp_path / "a.h5", missing=[value]), [[np.nan, 1], [2, 3]])
