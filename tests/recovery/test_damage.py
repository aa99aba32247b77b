from itertools import pairwise

import numpy as np
import pytest

import fctn_cli
from fctn_cli.degrade import Degradation, Degraded, dithered
from fctn_cli.jobs.single.survey import find_step
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.model import Measurement
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.pipeline import restore
from fctn_cli.recovery.problem import Method
from fctn_cli.tensor.penalties import PENALTIES
from tests.scenes import psnr, scene

TRUTH = scene((48, 52, 10))


def measured(truth=TRUTH, **how):
    return Degraded(truth, 0, 1, Degradation(**how))[()]


@pytest.mark.parametrize("value", [0.0, 0.13, 0.25, -0.61])
def test_the_dithered_quantizer_is_unbiased(value):
    levels = dithered(np.full(400_000, value), 0.5, np.random.default_rng(0))
    assert np.all(levels % 0.5 == 0.25)
    assert levels.mean() == pytest.approx(value, abs=4 * 0.25 / np.sqrt(len(levels)))


def test_one_bit_is_unbiased():
    bits = measured(np.full((500, 500), 0.3), one_bit=True)
    assert set(np.unique(bits)) == {0, 1}
    assert bits.mean() == pytest.approx(0.3, abs=0.004)


def test_damage_has_the_rates_asked_for_and_is_the_same_in_any_region():
    grid = Degraded(TRUTH, 0, 1, Degradation(sampling_rate=0.4, outlier_rate=0.2))
    whole, region = grid[()], np.s_[5:20, 7:30, 2:4]
    assert np.isfinite(whole).sum() == round(0.4 * TRUTH.size)
    assert np.mean((whole != TRUTH)[np.isfinite(whole)]) == pytest.approx(0.2, abs=0.02)
    np.testing.assert_array_equal(grid[region], whole[region])


@pytest.mark.parametrize(
    ("how", "least", "least_for_paper"),
    [
        ({"outlier_rate": 0.3}, 50, 35),
        ({"sampling_rate": 0.3, "outlier_rate": 0.3, "uniform": True}, 36, 28),
        ({"sampling_rate": 0.6, "outlier_rate": 0.1, "sigma": 0.05}, 34, 28),
        ({"outlier_rate": 0.1, "tubes": True, "uniform": True}, 48, 35),
        ({"outlier_rate": 0.1, "tubes": True, "sampling_rate": 0.5}, 36, 28),
    ],
)
def test_robust_needs_no_rate_and_no_noise_level(how, least, least_for_paper):
    observed, kind = measured(**how), "tube" if how.get("tubes") else "entry"
    assert psnr(TRUTH, fctn_cli.robust(observed, outliers=kind)) > least
    assert psnr(TRUTH, fctn_cli.robust(observed, outliers=kind, preset="paper")) > least_for_paper


def test_robust_finds_the_outliers_and_the_noise():
    observed = measured(outlier_rate=0.1, sigma=0.03)
    recovery = restore(observed, Measurement(Likelihood(noisy=True, outliers="entry")), Method(), Monitor())
    assert recovery.outliers[np.abs(observed - TRUTH) > 0.2].mean() > 0.99
    assert recovery.outliers[np.abs(observed - TRUTH) < 0.05].mean() < 0.01
    assert recovery.noise == pytest.approx(0.03, rel=0.15)


@pytest.mark.parametrize("value", [-9999, 1e30])
def test_outliers_far_outside_the_range(value):
    observed = np.where(np.random.default_rng(0).random(TRUTH.shape) < 0.05, np.float32(value), TRUTH)
    assert psnr(TRUTH, fctn_cli.robust(observed)) > 45


def test_dead_pixels_are_tubes():
    dead = np.random.default_rng(0).random((*TRUTH.shape[:2], 1)) < 0.05
    assert psnr(TRUTH, fctn_cli.robust(np.where(dead, 0, TRUTH), outliers="tube")) > 48


@pytest.mark.parametrize("name", PENALTIES)
def test_every_outlier_penalty(name):
    assert psnr(TRUTH, fctn_cli.robust(measured(outlier_rate=0.1), outlier_penalty=name, preset="paper")) > 35


@pytest.mark.parametrize("truth", [TRUTH, np.maximum(TRUTH - 0.4, 0) / 0.6], ids=["plain", "black background"])
@pytest.mark.parametrize("kind", ["entry", "tube"])
def test_without_outliers_robust_is_as_good_as_complete(truth, kind):
    observed = measured(truth, sampling_rate=0.5 if kind == "tube" else 0.2)  # a tube needs several samples
    assert psnr(truth, fctn_cli.robust(observed, outliers=kind)) > psnr(truth, fctn_cli.complete(observed)) - 0.5


def test_a_finer_step_is_never_worse():
    steps = (1, 0.5, 0.2, 0.05, 0.01, 0.003)
    scores = [psnr(TRUTH, fctn_cli.quantize(measured(sampling_rate=0.4, delta=step))) for step in steps]
    assert scores[0] > 22
    assert all(finer > coarser - 0.2 for coarser, finer in pairwise(scores))


@pytest.mark.parametrize("preset", [None, "paper"])
def test_one_bit_data_gives_a_result_on_its_own_scale(preset):
    bits = measured(one_bit=True)
    assert psnr(TRUTH, fctn_cli.quantize(bits.astype(bool), preset=preset)) > 21
    signed = fctn_cli.quantize((2 * bits - 1).astype(np.int8), preset=preset)
    assert psnr(TRUTH, (signed + 1) / 2) > 21
    assert np.abs(signed).max() <= 1


def test_robust_quantize_beats_plain_on_outliers():
    observed = measured(delta=0.1, outlier_rate=0.15)
    assert psnr(TRUTH, fctn_cli.quantize(observed, robust=True)) > psnr(TRUTH, fctn_cli.quantize(observed)) + 5


@pytest.mark.parametrize(("step", "offset"), [(0.5, 0), (0.1, 273), (0.003, -1)])
def test_the_step_is_found_from_the_levels(step, offset):
    assert find_step(measured(sampling_rate=0.3, delta=step) + np.float32(offset)) == pytest.approx(step, rel=1e-3)


@pytest.mark.parametrize("values", [TRUTH, TRUTH + np.float32(273), TRUTH[:6, :6, 0]])
def test_data_without_levels_is_refused(values):
    with pytest.raises(ValueError, match="no evenly spaced levels"):
        fctn_cli.quantize(values)
