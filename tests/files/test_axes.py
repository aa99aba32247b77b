import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from fctn_cli.errors import InputError
from fctn_cli.files import canonical_order, guess_axes, open_cube, parse_axes


def scene(rows, columns, bands):
    """An isotropic landscape under a jagged spectrum."""
    rng = np.random.default_rng(0)
    return gaussian_filter(rng.standard_normal((rows, columns)), 3)[..., None] + rng.random(bands)


@pytest.mark.parametrize("text", ["TYXC", "tyxc", "time,row,column,colour", "Frames, height, width, color", "t y x s"])
def test_spellings_of_the_flag(text):
    assert parse_axes(text, 4) == ("time", "row", "column", "colour")


@pytest.mark.parametrize(("text", "cause"), [("YX", "names 2 axes"), ("YYT", "one row axis"), ("y,x,k2", "'k2'")])
def test_a_wrong_flag_is_explained(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_axes(text, 3)


@pytest.mark.parametrize(
    "shape",
    [(145, 145, 200), (96, 84, 64, 10), (101, 100, 13, 5), (201, 301, 10), (144, 176, 3, 20), (512, 217, 204), (7, 9)],
)
def test_rows_come_first_when_content_says_nothing(shape):
    roles = guess_axes(np.broadcast_to(np.float32(np.nan), shape))
    assert canonical_order(roles) == tuple(range(len(shape)))


@pytest.mark.parametrize(
    ("shape", "roles"),
    [
        ((20, 144, 176, 3), "time row column colour"),
        ((20, 3, 144, 176), "time colour row column"),
        ((10, 201, 301), "time row column"),
        ((3, 512, 512), "colour row column"),
        ((1, 64, 64, 1), "other row column other"),
    ],
)
def test_shape_alone_finds_short_leading_axes(shape, roles):
    assert guess_axes(np.zeros(shape, np.float32)) == tuple(roles.split())


@pytest.mark.parametrize("shape", [(60, 60, 80), (64, 64, 64), (90, 60, 62)])
def test_content_decides_between_like_shapes(shape):
    cube = scene(*shape)
    assert guess_axes(cube)[:2] == ("row", "column")
    assert guess_axes(np.moveaxis(cube, 2, 0))[1:] == ("row", "column")


def test_noise_does_not_move_the_plane():
    rng = np.random.default_rng(0)
    for kept in (1, 0.1, 0.01):
        noise = np.where(rng.random((80, 60, 60)) < kept, rng.standard_normal((80, 60, 60)), np.nan)
        assert guess_axes(noise)[:2] == ("row", "column")


def test_a_guess_is_noted_and_the_flag_overrides_it(tmp_path, ramp):
    np.save(tmp_path / "a.npy", array := ramp((4, 30, 40)))
    with open_cube(tmp_path / "a.npy") as cube:
        assert cube.header.axes_source == "guess" and "--axes" in cube.notes[0]
        np.testing.assert_array_equal(cube.values[3:9, 5:], array.transpose(1, 2, 0)[3:9, 5:])
    with open_cube(tmp_path / "a.npy", axes="XYB") as cube:
        assert (cube.header.axes_source, cube.values.shape, cube.notes) == ("flag", (30, 4, 40), [])
