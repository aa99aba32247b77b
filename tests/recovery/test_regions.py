"""Passing regions are found and filled. Seasons, lasting change and unasked video are left alone."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import fctn_cli
from fctn_cli.cube import Axis, Cube
from fctn_cli.recovery.calibration.contamination.screening import screen
from fctn_cli.recovery.monitor import Monitor
from tests.scenes import psnr, scene

SHAPE, RNG = (48, 52, 2, 12), np.random.default_rng(0)
SEASON = np.sin(np.arange(12) / 2 + 2 * scene(SHAPE[:2], 1)[..., None, None])
TRUTH = 0.3 + 0.3 * scene(SHAPE[:3])[..., None] + 0.08 * SEASON + 0.003 * RNG.standard_normal(SHAPE)
AXES = (Axis("row"), Axis("column"), Axis("band"), Axis("time"))


def clouded(share, dates):
    """The series under soft-edged clouds, and their opacity."""
    opacity = np.zeros((*SHAPE[:2], 1, SHAPE[3]))
    for date in dates:
        field = gaussian_filter(np.random.default_rng(date).standard_normal(SHAPE[:2]), 5)
        opacity[..., 0, date] = np.clip((field - np.quantile(field, 1 - share)) / field.std() * 4, 0, 1)
    return (1 - opacity) * TRUTH + opacity * (0.9 + 0.3 * scene(SHAPE[:2], 2)[..., None, None]), opacity + 0 * TRUTH


def screened(observed, entries=1 << 20, monitor=None):
    return screen(Cube(observed, AXES), np.isfinite(observed).any((2, 3)), True, entries, monitor or Monitor())


def found(observed):
    return screened(observed).mask(4) & np.isfinite(observed)


@pytest.mark.parametrize(("share", "dates"), [(0.2, [0, 5, 6, 11]), (0.6, [4])])
def test_clouds_are_found_on_any_date(share, dates):
    observed, opacity = clouded(share, dates)
    mask = found(observed)
    assert mask[opacity > 0.1].mean() > 0.99
    assert not mask[..., ~opacity.any((0, 1, 2))].any()


def test_a_shadow_and_the_rim_that_a_mask_has_left_are_found():
    observed, opacity = clouded(0.2, [3])
    observed[opacity > 0.8] = np.nan
    observed[5:15, 5:20, :, 8] *= 0.4
    mask = found(observed)
    assert mask[5:15, 5:20, :, 8].all()
    assert mask[(opacity > 0.2) & (opacity <= 0.8)].mean() > 0.95


@pytest.mark.parametrize("date", [2, 6, 10])
def test_seasons_and_lasting_change_are_kept(date):
    observed = TRUTH.copy()
    observed[10:30, 10:25, :, date:] += 0.3
    assert not found(observed).any()


def test_an_overcast_date_is_named_and_rejected():
    observed = TRUTH.copy()
    observed[..., 7] = 0.5 + 0.5 * scene(SHAPE[:3], 5)
    monitor = Monitor()
    mask = screened(observed, monitor=monitor).mask(4)
    assert ": 7 (" in monitor.journal.notes[0] and mask[..., 7].all() and not np.delete(mask, 7, 3).any()


def test_blocks_find_what_the_whole_does_though_a_cloud_covers_one():
    observed = TRUTH.copy()
    observed[:20, :20, :, 5] = 0.95
    block = np.s_[:16, :16, :, 2:10]
    part = screened(observed, observed[block].size).part(block).mask(4)
    assert np.array_equal(part, screened(observed).mask(4)[block]) and part[..., 3].all()


def test_a_passing_object_is_removed_only_when_asked():
    still = np.repeat(scene((40, 60, 3))[..., None], 12, 3)
    observed = still.copy()
    for frame in range(12):
        observed[10:22, 4 * frame : 4 * frame + 12, :, frame] = 1 - scene((12, 12, 3), 3) / 3
    cleaned = fctn_cli.restore(observed, command="robust", outliers="regions", axes="YXCT", effort="fast", error=False)
    assert psnr(still, cleaned.values) > 45 and cleaned.outliers[observed != still].mean() > 0.99
    assert psnr(observed, fctn_cli.robust(observed, effort="fast")) > 45


@pytest.mark.parametrize(
    ("array", "options", "words"),
    [(scene((20, 20, 3)), {}, "at least 3"), (scene((20, 20, 6)), {"preset": "paper"}, "no term")],
)
def test_regions_need_dates_and_the_default_method(array, options, words):
    with pytest.raises(ValueError, match=words):
        fctn_cli.robust(array, outliers="regions", **options)


def test_what_fills_a_hole_for_the_denoiser_does_not_leak_into_other_frames():
    rng = np.random.default_rng(0)
    still = np.repeat(0.6 * scene((40, 60, 1)) + 0.3 * (scene((40, 60, 1), 1) > 0.5), 16, 2)
    observed = still + 0.01 * rng.standard_normal(still.shape)
    for frame in range(16):
        observed[10:24, 3 * frame : 3 * frame + 14, frame] = np.nan
    result = fctn_cli.restore(observed, command="robust", noise="gaussian", axes="YXT", effort="fast", error=False)
    assert psnr(still[10:24], result.values[10:24]) > 45
