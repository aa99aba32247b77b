"""Whatever the mask, the result is no worse than a plain mean, and what is wrong with it is said."""

import warnings

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage.data import astronaut

import fctn_cli
from fctn_cli.recovery.measurement.model import Measurement
from fctn_cli.recovery.measurement.scales import LogScale, Scale
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.problem import Method
from fctn_cli.recovery.run import Run
from fctn_cli.recovery.stages.checks import distrust_far_fills
from tests.recovery.gaps.series import clouds, random_field, rms
from tests.scenes import sampled, scene

PHOTO = astronaut()[60:200:2, 160:300:2] / 255


def restored(observed, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return fctn_cli.restore(observed, **options)


def any_mask(rng, shape, kind):
    """True where known."""
    row, column, picture = np.indices(shape)
    period, (across, along) = rng.integers(2, 5), rng.integers(0, 3, 2)
    return [
        rng.random(shape) < rng.uniform(0.05, 0.7),
        (row + across * column + along * picture) % period == 0,
        ((row + along * picture) % period == 0) & ((column + across * picture) % period == 0),
        (column + across * row // 2 + 5 * picture) % (5 * period) < 4,
        (row % period == 0) & (column % period == 0) | (picture == 0),
    ][kind]


@pytest.mark.parametrize("seed", range(20))
def test_on_any_mask_the_result_beats_a_local_mean_and_knows_its_error(seed):
    rng = np.random.default_rng(seed)
    truth = PHOTO if seed % 2 else scene((60, 64, 6), seed) + 0.005 * rng.standard_normal((60, 64, 6))
    known = any_mask(rng, truth.shape, seed % 5)
    result = restored(np.where(known, truth, np.nan))
    misses = (result.values - truth)[~known]
    means = (
        gaussian_filter(truth * known, (s, s, 0)) / (gaussian_filter(known * 1.0, (s, s, 0)) + 1e-30)
        for s in (0.6, 1, 2, 4)
    )
    assert rms(misses) < 1.03 * min(rms((mean - truth)[~known]) for mean in means)
    assert 0.5 < result.report["held_out_error"] / rms(misses) < 2.5
    assert np.mean(np.abs(misses) <= 1.96 * result.error[~known]) > 0.8


def test_a_void_wider_than_a_tile_gets_no_plateau():
    truth = random_field((150, 200), 25) + 0.002 * random_field((150, 200), 0, seed=1)
    observed = truth.copy()
    observed[15:85, 60:130] = np.nan
    normal, fast = (rms(restored(observed, effort=each, error=False).values - truth) for each in ("normal", "fast"))
    assert normal < 1.1 * fast


@pytest.mark.parametrize("first", [330, 200])
def test_a_cloud_that_covers_a_block_has_the_level_of_its_picture_and_no_step(first):
    levels = np.array([0, 3, 15, 2, 1])
    truth = random_field((32, 700, 1), (12, 12, 0)) + 0.1 * random_field((32, 700, 5), (12, 12, 0), 1) + levels
    observed = truth.copy()
    observed[:, first:, 2] = np.nan
    result = restored(observed, axes="YXT", error=False)
    misses = (result.values - truth)[:, first:, 2]
    assert result.report["blocks"] == 2 and rms(misses) < 0.3
    assert np.abs(np.diff(misses.mean(0))).max() < 0.04


def test_skewed_data_under_wide_clouds_takes_the_log_scale():
    truth, gaps = np.exp(random_field((32, 40, 8), (3, 3, 1.5))), clouds((32, 40, 8), 0.4)
    result = restored(np.where(gaps, np.nan, truth), axes="YXT", error=False)
    assert result.report["scale"] == "log"
    assert result.report["held_out_error"] < 3 * rms((result.values - truth)[gaps])


@pytest.mark.parametrize("scale", [Scale(4), LogScale()])
@pytest.mark.parametrize(("fill", "held"), [(12.0, 12.0), (20.0, 10.0), (np.inf, 10.0)])
def test_fills_far_beyond_the_samples_are_held_back_with_a_warning(scale, fill, held):
    observed, monitor = np.array([[1, 10], [np.nan, 5]]), Monitor()
    run = Run(observed, Measurement(limits=(1, 10), scale=scale), Method(), monitor)
    run.values[1, 0] = scale.forward(np.array(fill))
    distrust_far_fills(run)
    np.testing.assert_allclose(run.result().values, [[1, 10], [held, 5]])
    assert len(monitor.journal.warnings) == (fill != held)


@pytest.mark.parametrize(("smoothness", "warned"), [(0, True), (2, False)])
def test_a_result_that_is_no_better_than_the_mean_gets_a_warning(smoothness, warned):
    report = restored(sampled(random_field((40, 40, 6), smoothness), 0.3), effort="fast", error=False).report
    assert any("little more than a guess" in line for line in report["warnings"]) == warned


@pytest.mark.parametrize(("hole", "warned"), [(np.s_[:, 12:], True), (np.s_[40:48, 40:48], False)])
def test_an_error_map_for_gaps_deeper_than_any_that_could_be_hidden_says_so(hole, warned):
    observed = random_field((96, 96), 3)
    observed[hole] = np.nan
    assert any("cannot vouch" in line for line in restored(observed).report["warnings"]) == warned


def test_a_run_that_changes_nothing_says_so_and_why():
    with pytest.warns(UserWarning, match="unchanged: nothing is missing, and there is no outlier"):
        result = fctn_cli.restore(scene(), command="robust")
    assert result.report["summary"] == "unchanged" and np.array_equal(result.values, scene())


@pytest.mark.parametrize("unit", [1e-50, 1e200])
def test_the_units_do_not_matter_under_noise(unit):
    truth, rng = random_field((32, 32, 6), (4, 4, 1)), np.random.default_rng(0)
    noisy = np.where(rng.random(truth.shape) < 0.03, 5, truth + 0.3 * rng.standard_normal(truth.shape))
    plain, scaled = (restored(noisy * each, command="robust") for each in (1, unit))
    assert rms(scaled.values / unit - truth) == pytest.approx(rms(plain.values - truth), rel=0.05)
    assert rms(scaled.error / unit) == pytest.approx(rms(plain.error), rel=0.1)
    assert scaled.report["band_noise"] == pytest.approx(unit * np.array(plain.report["band_noise"]), rel=0.05, abs=0)


def test_the_effort_is_not_called_idle_where_it_left_priors_out():
    observed = scene((40, 40, 3))
    observed[20:28, 20:30] = np.nan
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fctn_cli.restore(observed, effort="fast")
    assert not any("--effort" in str(each.message) for each in said)
