import numpy as np
import pytest
from scipy.interpolate import griddata, interp1d

import fctn_cli
from fctn_cli.recovery.damage.holes import find_holes
from fctn_cli.recovery.gaps.interpolation import linear_fill
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.problem import Damage, Method
from fctn_cli.recovery.restore import restore
from fctn_cli.recovery.selection.holdout import gap_shaped
from tests.scenes import psnr, sampled, scene

TRUTH = scene((48, 52, 12))
GAPS = {
    "cloud": (np.s_[10:30, 14:40, 5], 2),
    "lost frames": (np.s_[:, :, [3, 7, 8]], 2),
    "stripes": (np.s_[:, [4, 11, 12, 30, 41], :], 1),
    "scratch": (np.s_[20:23, :, :], 0),
}


def with_gap(values, region):
    observed = values.copy()
    observed[region] = np.nan
    return observed


@pytest.mark.parametrize("kind", GAPS)
def test_gaps_fill_better_than_by_linear_interpolation_and_say_how_well(kind):
    region, axis = GAPS[kind]
    observed = with_gap(TRUTH, region)
    recovery = restore(observed, Damage(), Method(), Monitor())
    assert psnr(TRUTH, recovery.values) > psnr(TRUTH, linear_fill(observed, axis)) + 1
    error = np.sqrt(np.mean((recovery.values - TRUTH)[region] ** 2))
    assert error / 4 < recovery.held_out_error < 4 * error


@pytest.mark.parametrize("kind", GAPS)
@pytest.mark.parametrize("rate", [0.15, 0.7])
def test_gaps_among_scattered_samples(kind, rate):
    assert psnr(TRUTH, fctn_cli.complete(with_gap(sampled(TRUTH, rate), GAPS[kind][0]))) > 36


@pytest.mark.parametrize("kind", GAPS)
def test_gaps_among_outliers(kind):
    salted = np.where(np.random.default_rng(0).random(TRUTH.shape) < 0.1, 1, TRUTH)
    assert psnr(TRUTH, fctn_cli.robust(with_gap(salted, GAPS[kind][0]))) > 40


def test_one_mask_for_the_whole_stack_and_a_lattice():
    lattice = np.zeros(TRUTH.shape[:2], bool)
    lattice[::2, ::2] = True
    for mask in (lattice, np.random.default_rng(0).random(lattice.shape) < 0.25):
        pixels, everywhere = np.argwhere(mask), tuple(np.indices(mask.shape))
        linear, nearest = (griddata(pixels, TRUTH[mask], everywhere, method) for method in ("linear", "nearest"))
        plain = np.where(np.isnan(linear), nearest, linear)
        assert psnr(TRUTH, fctn_cli.complete(TRUTH, mask=mask)) > psnr(TRUTH, plain) + 1


@pytest.mark.parametrize("rate", [0.01, 0.1, 0.5, 0.9, 0.999])
def test_random_samples_have_no_holes(rate):
    assert not find_holes(np.isfinite(sampled(np.ones((10, 100, 120)), rate))).any()


def test_held_out_samples_take_the_shape_of_the_gaps():
    pictures = np.moveaxis(TRUTH, 2, 0)
    for region, whole_along in ((np.s_[4], (1, 2)), (np.s_[:, :, 9], (0, 1))):
        held = np.zeros(pictures.shape, bool)
        held.ravel()[gap_shaped(with_gap(pictures, region), np.random.default_rng(0)).index] = True
        assert held.any() and not held[region].any()
        assert np.array_equal(held.any(whole_along), held.all(whole_along))


def test_linear_fill_is_linear_interpolation():
    kept = [0, 1, 5, 6, 11]
    observed = with_gap(TRUTH, np.s_[:, :, [2, 3, 4, 7, 8, 9, 10]])
    np.testing.assert_allclose(
        linear_fill(observed, 2), interp1d(kept, TRUTH[..., kept])(range(12)), atol=1e-6
    )
