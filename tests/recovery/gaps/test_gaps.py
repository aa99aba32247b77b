import numpy as np
import pytest
from scipy.interpolate import griddata, interp1d

import fctn_cli
from fctn_cli.cube import DATE_UNITS, Axis
from fctn_cli.parallel import threads
from fctn_cli.recovery.measurement.mask import find_holes
from fctn_cli.recovery.measurement.model import Measurement
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.pipeline import restore
from fctn_cli.recovery.priors.gaps.interpolation import linear_fill
from fctn_cli.recovery.problem import Method
from fctn_cli.recovery.validation import window
from fctn_cli.recovery.validation.hiding import gap_shaped
from tests.recovery.gaps.series import clouds, fill, random_field, rms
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
    recovery = restore(observed, Measurement(), Method(), Monitor())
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
    np.testing.assert_allclose(linear_fill(observed, 2), interp1d(kept, TRUTH[..., kept])(range(12)), atol=1e-6)


def test_a_date_is_filled_from_the_dates_that_it_resembles_however_far_they_are():
    textures = random_field((48, 48, 6), (0.7, 0.7, 0))
    truth = np.concatenate([textures, 2 * textures[..., :1] - textures[..., 2:3] + 5], 2)
    observed = with_gap(truth, np.s_[8:40, 10:40, 6])
    assert rms((fill(observed).values - truth)[np.isnan(observed)]) < 0.05 * truth[..., 6].std()


def test_bands_under_one_cloud_are_filled_from_other_dates_and_not_from_each_other():
    ground = random_field((48, 48, 3, 1), (0.7, 0.7, 2, 0))
    truth = ground * np.linspace(1, 2, 6) + 0.01 * random_field((48, 48, 3, 6), 0, seed=1)
    observed = np.where(clouds((48, 48, 1, 6)), np.nan, truth)
    observed[::7, ::5, 0] = np.nan  # so the bands' masks are not quite the same
    elsewhere = np.isnan(observed) & (np.isfinite(observed).sum(3, keepdims=True) >= 3)
    assert rms((fill(observed).values - truth)[elsewhere]) < 0.05 * truth.std()


def test_like_pixels_follow_a_change_that_no_linear_regression_can():
    cover = random_field((64, 64, 1), (0.7, 0.7, 0))
    truth = np.cos(np.arange(1, 5) * cover) + 0.02 * random_field((64, 64, 4), 0, seed=1)
    truth = np.concatenate([cover, truth], 2)
    observed = np.where(clouds(truth.shape, 0.2) & (np.arange(5) > 0), np.nan, truth)
    plain, alike = fill(observed), fill(observed, effort="normal")
    assert alike.findings["mix"][1]["like pixels"] > 0.5
    assert rms(alike.values - truth) < 0.7 * rms(plain.values - truth)


def test_lost_dates_are_filled_as_the_dates_are_spaced():
    days = np.cumsum(np.tile([2.0, 30, 2, 2, 45, 5], 4))
    truth = np.sin(2 * np.pi * days / 365 + random_field((24, 24, 1), 3))
    observed = with_gap(truth, np.s_[:, :, [4, 7, 12]])
    kept = np.isfinite(observed[0, 0])
    linear = rms(interp1d(days[kept], truth[..., kept])(days) - truth)
    axes = (Axis("row"), Axis("column"), Axis("time", tuple(days), DATE_UNITS))
    assert rms(fill(observed, axes=axes).values - truth) < 0.5 * linear < rms(fill(observed).values - truth)


def test_a_band_that_one_date_lacks_is_filled_from_the_other_bands_of_that_date():
    weather = random_field((32, 32, 1, 8), (2, 2, 0, 0))
    truth = random_field((32, 32, 4, 1), (1, 1, 0, 0), seed=1) + weather * np.array([1, 0.8, 1.5, 2])[:, None]
    observed = with_gap(truth, np.s_[:, :, 2, 4])
    assert rms((fill(observed).values - truth)[:, :, 2, 4]) < 0.3 * weather.std()


def test_choosing_on_a_window_and_on_threads_changes_little_and_nothing(monkeypatch):
    truth = scene((60, 100, 9))
    observed = np.where(clouds(truth.shape), np.nan, truth + 0.003 * random_field(truth.shape, 0))
    whole = fill(observed, effort="normal")
    monkeypatch.setattr(window, "TRIAL_ENTRIES", 1)
    with threads(1):
        part = fill(observed, effort="normal")
    assert rms(part.values - truth) < 1.2 * rms(whole.values - truth)
    with threads(3):
        threaded = fill(observed, effort="normal")
    assert np.array_equal(threaded.values, part.values) and np.array_equal(threaded.error, part.error)


def test_land_that_stays_missing_does_not_harm_the_sea():
    truth = scene((40, 80, 8)) + 0.003 * random_field((40, 80, 8), 0)
    sea = np.indices((40, 80))[1] < 30
    observed = np.where(clouds(truth.shape) | ~sea[..., None], np.nan, truth)
    errors = [rms((fill(observed, "normal", wanted=wanted).values - truth)[sea]) for wanted in (sea, None)]
    assert errors[0] < 1.1 * errors[1]


def test_dead_pixels_among_other_gaps_fill_as_well_as_alone():
    truth = random_field((40, 40, 8), (1.5, 1.5, 0.7))
    dead = np.random.default_rng(0).random((40, 40)) < 0.05
    alone = with_gap(truth, dead)
    errors = [rms((fill(each).values - truth)[dead]) for each in (sampled(alone, 0.9), alone)]
    assert errors[0] < 1.5 * errors[1]
