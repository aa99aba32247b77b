"""Noise models, and the outliers that are not outliers."""

import warnings

import numpy as np
import pytest
from scipy.ndimage import convolve, gaussian_filter

import fctn_cli
from fctn_cli.recovery.measurement.noise_models import Poisson, Rician
from fctn_cli.recovery.priors.denoising.components import first_estimate
from tests.scenes import psnr, sampled, scene, unit

TRUTH = scene((48, 52, 12))
DARK = np.maximum(TRUTH - 0.35, 0) / 0.65
LEVELS = np.linspace(0.02, 0.15, 12)


def normal(shape=TRUTH.shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def robust(observed, **flags):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return fctn_cli.restore(observed.astype(np.float32), command="robust", error=False, **flags)


def rician(truth, sigma):
    return np.hypot(truth + sigma * normal(truth.shape), sigma * normal(truth.shape, 1))


@pytest.mark.parametrize("rate", [1, 0.7])
def test_each_band_has_its_own_level(rate):
    result = robust(sampled(TRUTH + LEVELS * normal(), rate))
    assert result.report["noise_model"] == "gaussian"
    assert result.report["band_noise"] == pytest.approx(LEVELS, rel=0.2)
    assert psnr(TRUTH, result.values) > 35


@pytest.mark.parametrize(("read_noise", "pedestal"), [(0, 0), (2, 100)])
def test_photon_noise_is_recognised_with_its_gain(read_noise, pedestal):
    counts = np.random.default_rng(0).poisson(40 * DARK)
    result = robust(3 * (counts + read_noise * normal()) + pedestal)
    assert result.report["noise_model"] == "poisson"
    assert result.report["photon_gain"] == pytest.approx(3, rel=0.15)
    assert psnr(DARK, (result.values - pedestal) / 120) > 33
    assert result.outliers[counts == 0].mean() < 0.002


@pytest.mark.parametrize(("rate", "noise"), [(1, "auto"), (0.3, "poisson")])
def test_few_photons_keep_their_mean(rate, noise):
    counts = np.random.default_rng(0).poisson(3 * TRUTH)
    result = robust(sampled(counts, rate), noise=noise)
    assert result.values.mean() == pytest.approx(3 * TRUTH.mean(), rel=0.04)
    assert not result.outliers[counts == 0].any()


@pytest.mark.parametrize("noise", ["auto", "rician"])
def test_the_rician_floor_is_removed(noise):
    observed = rician(DARK, 0.08)
    result = robust(observed, noise=noise)
    assert result.report["noise_model"] == "rician"
    assert result.values[DARK == 0].mean() < 0.35 * observed[DARK == 0].mean()
    assert psnr(DARK, result.values) > psnr(DARK, robust(observed, noise="gaussian").values) + 3


def test_negative_values_are_not_rician():
    with pytest.raises(ValueError, match="never negative"):
        robust(DARK + 0.05 * normal(), noise="rician")


@pytest.mark.parametrize("signal", [0.3, 2, 20])
def test_the_inverse_of_anscombes_transform_has_no_bias(signal):
    level, counts = np.array(2.0), np.random.default_rng(0).poisson(signal, 400_000)
    mean = Poisson().stabilised(4.0 * counts, level).mean(keepdims=True)
    assert Poisson().restored(mean, level) == pytest.approx(4 * signal, rel=0.02)


@pytest.mark.parametrize("signal", [1.5, 3, 40])
def test_the_rician_transform_evens_the_variance_and_has_no_bias(signal):
    level = np.array(2.0)
    stabilised = Rician().stabilised(rician(np.full(400_000, 2.0 * signal), 2), level)
    assert stabilised.std() == pytest.approx(1, abs=0.1)
    assert Rician().restored(stabilised.mean(keepdims=True), level) == pytest.approx(2 * signal, rel=0.01)


def test_faint_noise_is_left_alone_until_a_model_is_named():
    observed = TRUTH + 0.008 * normal()
    with pytest.warns(UserWarning, match="left alone.*--noise gaussian"):
        np.testing.assert_array_equal(fctn_cli.restore(observed, command="robust").values, observed)
    assert psnr(TRUTH, robust(observed, noise="gaussian").values) > psnr(TRUTH, observed) + 5


@pytest.mark.parametrize("contrast", [1, 0.05])
def test_one_noisy_band_is_denoised_and_the_others_are_not_touched(contrast):
    truth = TRUTH * np.where(np.arange(12) == 4, np.float32(contrast), 1)
    observed = truth.copy()
    observed[..., 4] += contrast * (0.05 if contrast == 1 else 0.2) * normal()[..., 4]
    values = robust(observed).values
    assert psnr(truth[..., 4], values[..., 4]) > psnr(truth[..., 4], observed[..., 4]) + 10
    np.testing.assert_array_equal(np.delete(values, 4, 2), np.delete(observed, 4, 2))


def test_a_lost_picture_among_pictures_of_different_noise():
    observed = TRUTH + np.where(np.arange(12) % 2, 0.02, 0.1) * normal()
    observed[..., 5] = np.nan
    assert psnr(TRUTH[..., 5], robust(observed, effort="fast").values[..., 5]) > 30


def test_salt_and_pepper_in_some_bands_inside_the_range_of_the_noise():
    rng, observed = np.random.default_rng(0), TRUTH + LEVELS[::-1] * normal()
    struck = (rng.random(TRUTH.shape) < 0.15) & (np.arange(12) % 3 == 0)
    result = robust(np.where(struck, rng.integers(0, 2, TRUTH.shape), observed))
    assert result.outliers[struck].mean() > 0.97
    assert result.outliers[~struck].mean() < 0.005


def test_small_things_that_are_bright_in_one_picture_are_kept():
    field = gaussian_filter(normal((48, 52), 3), 1)
    spots, truth = field > 2 * field.std(), 0.3 * TRUTH
    spots &= convolve(spots.astype(int), np.ones((3, 3), int)) > 1  # one pixel in one picture is an outlier
    truth[spots, 0] += 0.7
    values = robust(truth + 0.03 * normal()).values
    assert values[spots, 0].mean() > 0.9 * truth[spots, 0].mean()


def test_a_sample_changes_only_if_it_is_marked():
    rng = np.random.default_rng(0)
    observed = sampled(np.where(rng.random(TRUTH.shape) < 0.2, rng.random(TRUTH.shape), TRUTH), 0.5).astype(np.float32)
    result = robust(observed)
    assert not result.report["noise"]
    np.testing.assert_array_equal(np.isfinite(observed) & (result.values != observed), result.outliers)


@pytest.mark.parametrize("shape", [(5, 4), (1, 40, 6), (40, 1), (30, 30, 1, 2), (3, 3, 50), (40, 44)], ids=str)
@pytest.mark.parametrize("noise", ["auto", "poisson"])
def test_odd_shapes(shape, noise):
    truth = unit(gaussian_filter(normal(shape), 3))
    observed = np.random.default_rng(0).poisson(20 + 60 * truth) / 60 - 1 / 3
    values = robust(observed, noise=noise, effort="fast").values
    assert psnr(truth, values) > psnr(truth, observed) - 0.5


def test_the_denoiser_finds_the_subspace_of_many_bands():
    spectra = gaussian_filter(normal((3, 80)), (0, 5))
    truth = np.moveaxis(10 * (TRUTH[..., ::4] @ spectra), 2, 0)
    error = first_estimate(truth + normal(truth.shape, 1)) - truth
    assert error.std() < 0.1


def test_noise_is_measured_between_many_dead_pixels():
    dead = np.random.default_rng(0).random((*TRUTH.shape[:2], 1)) < 0.4
    result = fctn_cli.restore(np.where(dead, np.nan, TRUTH + 0.1 * normal(seed=1)), command="robust", error=False)
    assert np.mean(result.report["band_noise"]) == pytest.approx(0.1, rel=0.3)  # errors of prediction are rough
    assert psnr(TRUTH, result.values) > 30


def test_noise_that_no_picture_has_samples_enough_to_measure_is_not_reported_as_none():
    truth = scene((24, 24, 200))
    result = fctn_cli.restore(sampled(truth + 0.2 * normal(truth.shape), 0.004), command="robust", error=False)
    assert result.report["band_noise"] is None
    assert result.report["noise"] > 0.1


@pytest.mark.parametrize(("period", "as_gaps"), [(5, True), (24, False)])
def test_only_few_lost_lines_pass_for_random_samples(period, as_gaps):
    lost = (np.arange(48)[:, None, None] + 2 * np.arange(12)) % period == 0
    result = fctn_cli.restore(np.where(lost, np.nan, TRUTH + 0.05 * normal()), command="robust", error=False)
    assert any(stage["name"] == "regression" for stage in result.report["stages"]) == as_gaps
    assert psnr(TRUTH, result.values) > 36
