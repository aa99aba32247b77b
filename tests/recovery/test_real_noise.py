"""Noise as instruments make it: correlated, multiplicative, uneven, or with long tails."""

import numpy as np
import pytest
from scipy.ndimage import binary_erosion, gaussian_filter

import fctn_cli
from fctn_cli.errors import InputError
from tests.recovery.test_noise import TRUTH, normal, robust
from tests.scenes import psnr, sampled, scene


def patchwork(shape=(128, 136)):
    """Flat areas with sharp edges, on a slope."""
    fields = gaussian_filter(normal((2, *shape), 5), (0, 14, 14)) > 0
    return (0.15 + 0.3 * fields[0] + 0.35 * fields[1] + np.linspace(0, 0.1, shape[1])).astype(np.float32)


def coarse(shape, seed=0, width=0.8):
    noise = gaussian_filter(normal(shape, seed), (width, width, *[0] * (len(shape) - 2)))
    return noise / noise.std()


def coverage(result, truth):
    return np.mean(np.abs(result.values - truth) <= 1.96 * result.error)


PICTURE = patchwork()


@pytest.mark.filterwarnings("ignore:The noise is correlated")
@pytest.mark.parametrize(("rate", "gain"), [(1, 6), (0.85, 4)])
def test_correlated_noise_is_measured_and_removed_with_an_honest_error_map(rate, gain):
    noisy = PICTURE + 0.05 * coarse(PICTURE.shape)
    result = fctn_cli.restore(sampled(noisy, rate), command="robust")
    assert result.report["noise_correlation"] == pytest.approx(0.65, abs=0.15)
    assert result.report["band_noise"] == pytest.approx([0.05], rel=0.2)
    assert psnr(PICTURE, result.values) > psnr(PICTURE, noisy) + gain
    assert 0.85 < coverage(result, PICTURE) < 0.998


def test_repeated_exposures_show_their_noise_under_texture_that_is_just_like_it():
    truth = 0.5 + 0.1 * coarse((64, 64, 1), 7)
    noisy = truth + 0.1 * coarse((64, 64, 6))
    result = robust(noisy, axes="YXT")
    assert result.report["band_noise"] == pytest.approx([0.1] * 6, rel=0.2)
    assert psnr(truth, result.values) > psnr(truth, noisy.mean(2, keepdims=True)) - 0.5


def test_a_cameras_colour_blotches_go():
    truth = np.dstack([PICTURE, PICTURE**2, 1 - PICTURE])
    blotches = coarse(truth.shape, 1, 1.6)
    noisy = truth + 0.03 * (coarse((*PICTURE.shape, 1)) + blotches - blotches.mean(2, keepdims=True))
    assert psnr(truth, robust(noisy).values) > psnr(truth, noisy) + 5


@pytest.mark.parametrize("widths", [(1, 2, 4, 8, 16), (1,)])
def test_texture_is_not_taken_for_correlated_noise(widths):
    truth = sum(width * gaussian_filter(normal((128, 128), width), width) for width in widths)
    np.testing.assert_array_equal(robust(truth).values, truth)
    assert robust(truth + 0.1 * normal(truth.shape)).report["noise_correlation"] == 0


@pytest.mark.parametrize("looks", [1, 5])
def test_speckle_is_recognised_and_leaves_dark_and_bright_as_they_are(looks):
    truth = PICTURE**3
    result = robust(truth * np.random.default_rng(0).gamma(looks, 1 / looks, truth.shape))
    assert result.report["noise_model"] == "speckle"
    assert result.report["looks"] == pytest.approx(looks, rel=0.15)
    for part in (PICTURE < 0.3, PICTURE > 0.7):
        inner = binary_erosion(part, iterations=2)
        assert result.values[inner].mean() == pytest.approx(truth[inner].mean(), rel=0.08)


def test_a_photomultipliers_rare_pulses_are_no_outliers():
    rng, photons = np.random.default_rng(0), 8 * PICTURE**4
    observed = 20 * rng.gamma(3 * rng.poisson(photons), 1 / 3) + 4 + 0.5 * normal(photons.shape)
    result = robust(observed)
    assert result.outliers.mean() < 0.002
    for part in (photons < 0.1, photons > 2):
        assert result.values[part].mean() == pytest.approx(observed[part].mean(), rel=0.06, abs=2)  # 0.1 photons


def test_noise_is_judged_against_the_local_signal_and_a_cosmic_ray_goes_with_its_shoulders():
    truth = (1 + 0.1 * scene((20, 20, 2))[..., :1]) * (100 + 3000 * np.exp(-((np.arange(100) - 70) ** 2) / 8))
    observed = truth + 4 * normal(truth.shape)
    observed[5, 9, 20:24] += [9000, 7000, 600, 40]
    result = robust(observed)
    assert result.outliers[5, 9, 20:24].all()
    assert np.abs(result.values - truth)[5, 9, 20:24].max() < 8
    assert np.std(result.values - truth) < 2


def test_a_picture_that_is_unlike_the_others_keeps_its_detail():
    truth = 0.2 * TRUTH
    truth[12:36, 12:40, 0] += 0.3 * np.abs(normal((24, 28), 2))
    values = robust(truth + 0.01 * normal()).values
    assert np.std((values - truth)[12:36, 12:40, 0]) < 0.025


def test_noise_that_is_left_in_is_in_the_error_map():
    with pytest.warns(UserWarning, match="left alone"):
        result = fctn_cli.restore(TRUTH + 0.008 * normal(), command="robust")
    assert coverage(result, TRUTH) == pytest.approx(0.95, abs=0.03)


def test_the_input_stands_where_denoising_would_spoil_it(monkeypatch):
    monkeypatch.setattr("fctn_cli.recovery.priors.denoising.rows.first_estimate", lambda noisy, *_: 0 * noisy)
    noisy = TRUTH + 0.05 * normal()
    assert psnr(TRUTH, robust(noisy, effort="fast").values) > psnr(TRUTH, noisy) - 0.1


LEVEL = np.where((np.arange(52) < 26)[:, None] & (np.arange(12) % 2 == 0), 0.3, 0.02) * np.ones(TRUTH.shape)


@pytest.mark.parametrize("rate", [1, 0.7])
def test_a_level_for_each_entry(rate):
    noisy = sampled(TRUTH + LEVEL * normal(), rate)
    assert psnr(TRUTH, robust(noisy, noise_level=LEVEL).values) > max(psnr(TRUTH, robust(noisy).values) + 3, 34)


def test_a_stated_level_is_used_and_a_wrong_one_is_doubted():
    noisy = TRUTH + 0.008 * normal()
    right, wrong = (robust(noisy, noise_level=level) for level in (0.008, 0.08))
    assert psnr(TRUTH, right.values) > psnr(TRUTH, noisy) + 5
    assert right.report["band_noise"] == pytest.approx([0.008] * 12)
    assert [any("--noise-level" in line for line in each.report["warnings"]) for each in (right, wrong)] == [0, 1]


@pytest.mark.parametrize("level", [-1, 0, np.ones((3, 3)), "loud"], ids=["negative", "zero", "shape", "text"])
def test_a_level_that_cannot_be_is_refused(level):
    with pytest.raises(InputError, match=r"noise.level"):
        robust(TRUTH, noise_level=level)
