"""The search for outliers finds them when they are many, and costs little when they are few."""

import numpy as np
import pytest
from skimage.data import astronaut

import fctn_cli
from fctn_cli.degrade import Degradation, Degraded, dithered
from fctn_cli.recovery.calibration.outliers.dither import outliers_hold_up
from tests.scenes import psnr, scene

TRUTH = scene((48, 52, 10))


@pytest.mark.parametrize("how", [{"one_bit": True}, {"delta": 0.5, "sigma": 0.1}, {"delta": 0.5}], ids=str)
def test_robust_quantize_is_no_worse_than_plain_and_says_when_it_gave_up(how):
    observed = Degraded(TRUTH, 0, 1, Degradation(sampling_rate=0.5, outlier_rate=0.1, **how))[()]
    plain, robust = (fctn_cli.restore(observed, command="quantize", robust=r, error=False) for r in (False, True))
    assert psnr(TRUTH, robust.values) > psnr(TRUTH, plain.values) - 0.1
    assert any("dither" in line for line in robust.report["warnings"]) == (not robust.outliers.any())


def astronaut_crop():
    return astronaut()[100:228, 160:288].astype("float32") / 255


def quantized(truth, robust, **how):
    observed = Degraded(truth, 0, 1, Degradation(**how))[()]
    return fctn_cli.restore(observed, command="quantize", robust=robust, error=False)


@pytest.mark.parametrize("seed", range(3))
def test_many_outliers_among_coarse_samples_are_not_given_up_on(seed):
    how = {"sampling_rate": 0.3, "outlier_rate": 0.3, "delta": 0.5, "seed": seed}
    plain, robust = (psnr(TRUTH, quantized(TRUTH, each, **how).values) for each in (False, True))
    assert robust > plain + 1.5


@pytest.mark.parametrize("seed", range(3))
def test_looking_for_outliers_that_are_not_there_costs_nothing(seed):
    truth, how = astronaut_crop(), {"sampling_rate": 0.1, "delta": 0.1, "sigma": 0.1, "seed": seed}
    plain, robust = (psnr(truth, quantized(truth, each, **how).values) for each in (False, True))
    assert robust > plain - 0.05


def test_a_few_outliers_among_quantized_samples_are_still_removed():
    clean, plain, robust = (
        quantized(TRUTH, each, outlier_rate=share, delta=0.02)
        for each, share in ((False, 0), (False, 0.01), (True, 0.01))
    )
    assert 0.007 < robust.outliers.mean() < 0.012
    assert psnr(TRUTH, robust.values) > max(psnr(TRUTH, clean.values) - 0.3, psnr(TRUTH, plain.values) + 5)


def test_a_prediction_that_snaps_to_the_levels_does_not_hold_up():
    truth = TRUTH.ravel()
    samples, snapped = dithered(truth, 0.5, np.random.default_rng(0)), 0.5 * (np.floor(truth / 0.5) + 0.5)
    assert not outliers_hold_up(samples, snapped, 0.1, lambda: truth)
    assert outliers_hold_up(samples, truth, 0.1, lambda: 0.8 * truth)


@pytest.mark.parametrize("share", [0, 0.1])
def test_the_search_for_bad_tubes_spares_edges_and_small_objects(share):
    truth = astronaut()[208:304, 208:304].astype("float32") / 255
    observed = Degraded(truth, 0, 1, Degradation(outlier_rate=share, tubes=True, uniform=True))[()]
    found = fctn_cli.restore(observed, outliers="tube", effort="fast", error=False).outliers
    assert found[observed == truth].mean() < 0.01
    assert found[abs(observed - truth) > 0.3].sum() >= 0.97 * (abs(observed - truth) > 0.3).sum()


@pytest.mark.parametrize("rate", [0.5, 1])
def test_many_outliers_in_a_dark_scene_are_not_taken_for_photon_noise(rate):
    truth = TRUTH**4
    observed = Degraded(truth, 0, 1, Degradation(sampling_rate=rate, outlier_rate=0.35, uniform=True))[()]
    assert psnr(truth, fctn_cli.robust(observed)) > 45


@pytest.mark.parametrize("effort", ["fast", "normal"])
@pytest.mark.parametrize("share", [0.4, 0.5])
def test_much_salt_and_pepper_under_noise_is_not_taken_for_the_noise(share, effort):
    truth = TRUTH**4
    observed = Degraded(truth, 0, 1, Degradation(outlier_rate=share, sigma=0.05))[()]
    restored = fctn_cli.restore(observed, command="robust", effort=effort, error=False)
    assert restored.report["noise_model"] == "gaussian"
    assert np.mean(restored.report["band_noise"]) == pytest.approx(0.05, abs=0.025)
    assert psnr(truth, restored.values) > 30


def test_bad_tubes_under_strong_noise_in_a_dark_scene_are_not_taken_for_photon_noise():
    truth = TRUTH**6
    observed = Degraded(truth, 0, 1, Degradation(outlier_rate=0.3, tubes=True, uniform=True, sigma=0.1))[()]
    assert psnr(truth, fctn_cli.robust(observed, outliers="tube")) > 30


def test_bad_tubes_in_a_dark_scene_are_not_taken_for_speckle():
    truth = scene((48, 48, 4, 5)) ** 5
    observed = Degraded(truth, 0, 1, Degradation(outlier_rate=0.1, uniform=True, tubes=True))[()]
    assert psnr(truth, fctn_cli.robust(observed, outliers="tube", effort="fast")) > 40
