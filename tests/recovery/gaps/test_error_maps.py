import numpy as np
import pytest

from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.monitor import Monitor
from tests.recovery.gaps.series import clouds, fill, random_field, rms
from tests.scenes import sampled

SHAPE = (72, 72, 12)
# The right half is several times as rough as the left, so a good map tells them apart.
ROUGHNESS = np.where(np.arange(72) < 36, 0.3, 1.5)[:, None]
TRUTH = random_field(SHAPE, (6, 6, 3)) + 0.3 * ROUGHNESS * random_field(SHAPE, (1.2, 1.2, 0.7), seed=1)
NOISY = TRUTH + 0.4 * random_field(SHAPE, 0, seed=2)
LOWEST = TRUTH.min()
DITHERED = LOWEST + np.floor(TRUTH - LOWEST + np.random.default_rng(3).random(SHAPE))
CASES = {
    "clouds": (np.where(clouds(SHAPE), np.nan, TRUTH), Likelihood()),
    "stripes": (np.where((np.arange(72) % 9 == 4)[:, None], np.nan, TRUTH), Likelihood()),
    "lost frames": (np.where(np.isin(np.arange(12), (3, 8)), np.nan, TRUTH), Likelihood()),
    "random samples": (sampled(TRUTH, 0.2), Likelihood()),
    "outliers": (sampled(np.where(np.isnan(sampled(TRUTH, 0.9, 5)), 6, TRUTH), 0.5), Likelihood(True, "entry")),
    "noise": (NOISY, Likelihood(True)),
    "dither": (sampled(DITHERED, 0.6), Likelihood(True, step=1)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_map_covers_the_true_errors_and_tells_large_from_small(case):
    (observed, damage), monitor = CASES[case], Monitor()
    recovery = fill(observed, damage=damage, monitor=monitor)
    estimated = recovery.values != observed
    miss, error = np.abs(recovery.values - TRUTH)[estimated], recovery.error[estimated]
    assert 0.9 < np.mean(miss <= 1.96 * error) < 0.98
    assert 0.9 < monitor.journal.figures["coverage"] < 0.995
    low, *_, high = np.array_split(miss[np.argsort(error)], 4)
    assert rms(high) > (1.2 if case in ("noise", "dither") else 2) * rms(low)
    assert error.all() and not recovery.error[~estimated].any()
    if not damage.noisy:
        assert recovery.held_out_error == pytest.approx(rms(miss), rel=0.3)


@pytest.mark.parametrize("case", ["clouds", "random samples"])
def test_asking_for_the_map_changes_nothing_else(case):
    plain, mapped = (fill(CASES[case][0], wants_error=wanted) for wanted in (False, True))
    assert plain.error is None and plain.held_out_error == mapped.held_out_error
    assert np.array_equal(plain.values, mapped.values)


def test_the_error_is_large_where_no_picture_shows_anything():
    observed = CASES["clouds"][0].copy()
    observed[:, :30] = np.nan
    recovery = fill(observed)
    assert recovery.error[:, :15].min() > 0.5 * TRUTH.std()
    assert np.mean(np.abs(recovery.values - TRUTH)[:, :30] <= 1.96 * recovery.error[:, :30]) > 0.85


def test_too_few_samples_are_said_to_be_so():
    observed, monitor = TRUTH[:8, :8, :2].copy(), Monitor()
    observed[2:6, 2:6, 0] = np.nan
    recovery = fill(observed, monitor=monitor)
    assert recovery.held_out_error is None and "coverage" not in monitor.journal.figures
    assert ["too few samples" in line for line in monitor.journal.warnings] == [True]
    np.testing.assert_allclose(recovery.error[np.isnan(observed)], np.nanstd(observed), rtol=1e-3)
