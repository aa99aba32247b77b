"""What a cloud mask misses in a dated series: it is found, kept out of the fills, and replaced on request."""

import tracemalloc
import warnings

import numpy as np
import pytest
import xarray as xr

import fctn_cli
from fctn_cli.cube import DATE_UNITS, Axis, Cube
from fctn_cli.recovery.calibration.contamination.screening import screen
from fctn_cli.recovery.monitor import Monitor
from tests.recovery.gaps.series import clouds, random_field, rms

DAYS, SIDE = np.arange(0, 730, 12), 28
SHAPE = (SIDE, SIDE, len(DAYS))
GROUND = 0.05 * random_field((SIDE, SIDE, 1), (1, 1, 0))
GREEN = (
    0.55 + GROUND + (0.2 + GROUND / 2) * np.sin(2 * np.pi * DAYS / 365.25) + 0.01 * random_field(SHAPE, (2, 2, 0), 1)
)


def labelled(values, days=DAYS):
    dates = np.datetime64("2020-01-01", "ns") + days.astype("m8[D]")
    return xr.DataArray(values.astype("f4"), {"time": dates}, ("y", "x", "time"))


def restored(values, **options):
    with warnings.catch_warnings(action="ignore"):
        return fctn_cli.restore(labelled(values), effort="fast", **options)


def screened(values, days=DAYS, asked=True, entries=1 << 22):
    axes = (Axis("row"), Axis("column"), *[Axis("band")] * (values.ndim - 3), Axis("time", tuple(days), DATE_UNITS))
    seen = np.isfinite(values).reshape(*values.shape[:2], -1).any(2)
    return screen(Cube(values, axes), seen, asked, entries, Monitor())


def found(values, days=DAYS):
    return screened(values, days).mask(values.ndim) & np.isfinite(values)


def veiled(truth, opacity, cloud=0.05):
    return (1 - opacity) * truth + opacity * cloud


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("share", [0.1, 0.6])
def test_overcast_dates_are_found_on_either_side_even_if_they_are_most(sign, share):
    rng = np.random.default_rng(0)
    overcast = rng.permutation(len(DAYS)) < share * len(DAYS)
    opacity = overcast * (rng.uniform(0.6, 1, len(DAYS)) + 0.1 * random_field(SHAPE, (3, 3, 0), 2)).clip(0, 1)
    mask = found(sign * veiled(GREEN, opacity))
    assert mask[..., overcast].mean() > 0.95 and mask[..., ~overcast].mean() < 0.05


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("share", "least"), [(0.4, 0.95), (0.6, 0.7)])  # on most dates, long runs pass for a change
def test_thin_haze_that_leaves_the_pattern_is_found_even_on_many_dates(sign, share, least):
    rejected = []
    for rng in map(np.random.default_rng, range(8)):
        hazy = rng.permutation(len(DAYS)) < share * len(DAYS)
        mask = found(sign * veiled(GREEN, hazy * rng.uniform(0.15, 0.6, len(DAYS))))
        rejected.append((mask[..., hazy].mean(), mask[..., ~hazy].mean()))
    of_hazy, of_clear = np.mean(rejected, 0)
    assert of_hazy > least and of_clear < 0.06


def test_complete_returns_a_hazy_remnant_as_it_is_and_names_its_date_but_does_not_follow_it():
    observed = GREEN.copy()
    observed[3:, :, 9], observed[:3, :, 9] = np.nan, GREEN[:3, :, 9] - 0.3
    result, known = restored(observed), np.isfinite(observed)
    values, error = result.values.values, result.error.values
    assert np.array_equal(values[known], observed.astype("f4")[known]) and not error[known].any()
    assert rms((values - GREEN)[~known]) < 0.03 and error[~known].all()
    (warning,) = result.report["warnings"]
    assert "2020-04-18" in warning and "--outliers regions" in warning
    assert result.report["doubtful_dates"] == ["2020-04-18"]


def test_robust_replaces_an_overcast_date_and_its_error_covers_the_truth():
    observed = GREEN.copy()
    observed[..., 20] = 0.1
    result = restored(observed, command="robust", outliers="regions")
    miss = np.abs(result.values.values - GREEN)[..., 20]
    assert result.outliers.values[..., 20].all() and result.outliers.values.mean() < 0.02
    assert rms(miss) < 0.02 and np.mean(miss < 1.96 * result.error.values[..., 20]) > 0.85


def test_a_harvest_is_kept_while_clouds_as_deep_go():
    truth = GREEN.copy()
    truth[6:22, 6:22, 6:11] -= 0.4
    cover = clouds(SHAPE, 0.15) & ((np.arange(len(DAYS)) < 6) | (np.arange(len(DAYS)) > 10))
    mask = found(np.where(cover, truth - 0.4 + 0.1 * random_field(SHAPE, (2, 2, 0), 3), truth))
    assert mask[cover].mean() > 0.95 and not mask[..., 6:11].any()


def test_a_flood_over_the_whole_scene_is_kept_and_one_days_snow_is_not():
    observed = GREEN.copy()
    observed[..., 8:14] -= 0.3
    observed[..., 25] -= 0.3
    mask = found(observed)
    assert mask[..., 25].all() and not np.delete(mask, 25, 2).any()


def test_haze_that_one_band_shows_is_rejected_in_all_and_so_is_a_shadow():
    noise = np.random.default_rng(0).standard_normal((SIDE, SIDE, 3, len(DAYS)))
    bands = np.stack([0.05 + GREEN / 20, GREEN / 2, 4000 * GREEN], 2) + noise * np.array([[0.001], [0.02], [200]])
    bands[4:16, 4:16, 0, 12::7] += 0.04
    bands[14:26, 10:24, :, 30] *= 0.3
    mask = found(bands)
    assert mask[4:16, 4:16, :, 12::7].all() and mask[14:26, 10:24, :, 30].all() and mask.mean() < 0.06


def test_weather_raises_no_doubt_and_is_not_rejected():
    weather = 3 * random_field((1, 1, len(DAYS)), 0, 4) + random_field(SHAPE, (5, 5, 0), 5)
    observed = np.where(clouds(SHAPE, 0.5), np.nan, 270 + 40 * GREEN + weather)
    assert screened(observed, asked=False) is None and found(observed).mean() < 0.001


def test_complete_does_not_screen_what_is_missing_at_random():
    observed = np.where(np.arange(len(DAYS)) == 20, 0.0, GREEN)
    scattered = np.random.default_rng(0).random(SHAPE) < 0.5
    assert screened(np.where(scattered, np.nan, observed), asked=False) is None
    assert screened(np.where(clouds(SHAPE), np.nan, observed), asked=False).mask(3)[..., 20].all()


def test_a_short_series_keeps_an_unlike_first_date_and_says_so_but_rejects_one_in_the_middle():
    for date, rejected in ((0, False), (3, True)):
        observed, monitor = GREEN[..., 4:11].copy(), Monitor()
        observed[..., date] = 0.05
        cube = Cube(observed, (Axis("row"), Axis("column"), Axis("time")))
        mask = screen(cube, np.ones(SHAPE[:2], bool), True, 1 << 20, monitor).mask(3)
        assert mask[..., date].all() == mask.any() == rejected
        assert any("too short" in line for line in monitor.journal.warnings) != rejected


def test_windows_find_what_the_whole_does_and_a_part_may_wrap_around():
    shape = (90, 75, 24)
    truth = 0.6 + 0.05 * random_field((90, 75, 1), (1, 1, 0)) + 0.01 * random_field(shape, (1, 1, 0), 1)
    opacity = (random_field(shape, (4, 4, 0), 2) - 0.8).clip(0, 1)
    observed = np.where(opacity > 0.7, np.nan, veiled(truth, opacity))
    whole, pieces = screened(observed, DAYS[:24]), screened(observed, DAYS[:24], entries=1)
    assert len(whole.pieces) == 1 and len(pieces.pieces) > 9 and 0.1 < whole.mask(3).mean() < 0.5
    assert np.array_equal(whole.mask(3), pieces.mask(3))
    index = slice(10, 40), np.arange(-5, 20) % 75, slice(3, 9)
    assert np.array_equal(pieces.part(index).mask(3), whole.mask(3)[index])


def test_screening_takes_memory_in_proportion_to_the_dates():
    def peak(length):
        days = np.arange(length)
        values = (np.sin(days / 58) + 0.05 * random_field((8, 8, length), 0)).astype("f4")
        values[..., 50::9] -= 2
        tracemalloc.start()
        mask = found(values, days)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert mask[..., 50::9].all() and mask.mean() < 0.12
        return most

    peak(100)  # loads the compiled code
    assert peak(4000) < 5 * peak(1000)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_units_do_not_matter(unit):
    observed = np.where(clouds(SHAPE, 0.1), 0.0, GREEN).astype("f4")
    assert np.mean(found(observed * np.float32(unit)) != found(observed)) < 1e-3


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "values",
    [
        np.ones((6, 6, 12)),
        GREEN[:1, :1],
        GREEN[:1, :, :3],
        np.where(np.arange(len(DAYS)) % 20 == 0, GREEN, np.nan),
        np.where(np.arange(SIDE)[:, None, None] == np.arange(len(DAYS)), GREEN, np.nan),
        np.stack([GREEN, GREEN * np.nan, GREEN * 0], 2),
    ],
    ids=["constant", "one pixel", "three dates", "four dates seen", "each pixel seen once", "dead bands"],
)
def test_nothing_is_found_in_degenerate_clean_series(values):
    assert not found(values, DAYS[: values.shape[-1]]).any()
