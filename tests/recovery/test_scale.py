"""The log scale, fills that keep their sign, and longitudes that wrap."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import fctn_cli
from fctn_cli.cube import LONGITUDE_UNITS, Axis, Cube
from fctn_cli.recovery.blocks import read_block


def field(shape, widths, seed, mode="reflect"):
    values = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), widths, mode=mode)
    return values / values.std()


SHAPE = (40, 44, 10)
CLOUDS = field(SHAPE, (4, 4, 0), 0) > 0.3
LOGS = field((*SHAPE[:2], 1), (4, 4, 0), 1) + 0.7 * field(SHAPE, (3, 3, 1.5), 2) + 0.05 * field(SHAPE, 0, 3)


def test_skewed_data_is_restored_on_a_log_scale():
    truth = np.exp(LOGS)
    chosen, linear = (fctn_cli.restore(truth, ~CLOUDS, error=False, scale=scale) for scale in ("auto", "linear"))
    assert (chosen.report["scale"], linear.report["scale"]) == ("log", "linear")
    assert np.array_equal(chosen.values[~CLOUDS], truth[~CLOUDS])
    assert np.abs(chosen.values - truth).mean() < 0.9 * np.abs(linear.values - truth).mean()
    assert chosen.values.min() > 0 <= linear.values.min()


@pytest.mark.parametrize("seed", range(4))
def test_a_few_peaks_do_not_decide_the_scale(seed):
    shape = (48, 48, 16)
    truth = 10 ** (0.55 * field((48, 48, 1), (5, 5, 0), 1) + 0.35 * field(shape, (3, 3, 1.5), 2))
    clear = field(shape, (5, 5, 0), 3) > 0
    assert fctn_cli.restore(truth, clear, error=False, effort="fast", seed=seed).report["scale"] == "log"


def test_symmetric_data_is_not():
    assert fctn_cli.restore(LOGS - LOGS.min() + 0.01, ~CLOUDS, error=False, effort="fast").report["scale"] == "linear"


def test_a_log_scale_refuses_zeros():
    with pytest.raises(ValueError, match="--missing 0"):
        fctn_cli.restore(np.maximum(LOGS, 0), ~CLOUDS, scale="log")


def test_data_that_is_never_negative_stays_so():
    truth = np.abs(LOGS) ** 3
    seen = np.random.default_rng(0).random(SHAPE) < 0.1
    assert fctn_cli.restore(truth, seen, scale="linear", effort="fast", error=False).values.min() >= 0
    assert fctn_cli.restore(truth - 1, seen, effort="fast", error=False).values.min() < -1


def test_a_gap_at_the_date_line_is_filled_from_both_sides():
    truth = field((4, 30, 72), (1, 4, 4), 0, "wrap")
    observed = truth.copy()
    observed[:, 5:25, :6] = np.nan

    def error(step):
        longitude = xr.Variable("lon", step * np.arange(72), {"units": LONGITUDE_UNITS})
        data = xr.DataArray(observed, dims=("time", "lat", "lon"), coords={"lon": longitude})
        return np.std(fctn_cli.restore(data, error=False).values.values - truth)

    assert error(5.0) < 0.6 * error(1.0)


def test_only_the_blocks_at_the_ends_of_a_global_longitude_get_a_margin():
    values = np.tile(np.arange(180.0), (3, 1))
    cube = Cube(values, (Axis("row"), Axis("column", tuple(2 * values[0]), LONGITUDE_UNITS)))
    for start, wanted in ((0, np.r_[170:180, :60]), (60, np.r_[60:120]), (120, np.r_[120:180, :10])):
        block, positions, own = read_block(cube, region := np.s_[0:3, start : start + 60])
        assert np.array_equal(block[0], wanted) and np.array_equal(positions[1], wanted)
        assert np.array_equal(block[own], values[region])
