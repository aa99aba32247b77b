"""A long axis costs memory in proportion to its length, and no more than the plan says."""

import tracemalloc

import numpy as np
import pytest

import fctn_cli
from fctn_cli.cube import Axis, Cube
from fctn_cli.recovery.blocks import plan_blocks, read_block, working_bytes
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.problem import Method


def test_thousands_of_dates_fit_into_the_planned_memory():
    rng, shape = np.random.default_rng(0), (6, 6, 3400)
    truth = np.sin(np.arange(shape[2]) / 9 + rng.random((6, 6, 1))).astype(np.float32)
    observed = np.where(rng.random(shape) < 0.4, truth, np.nan)
    fctn_cli.complete(observed[..., :40], axes="YXT")  # loads the code
    tracemalloc.start()
    try:
        result = fctn_cli.complete(observed, axes="YXT", threads=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    planned = working_bytes(plan_blocks(shape, Likelihood(), Method(), np.inf).tile_shape, Likelihood(), Method())
    assert peak < planned < 8 * shape[2] ** 2  # one table of dates × dates
    assert np.sqrt(np.mean((result - truth) ** 2)) < 0.05


@pytest.mark.parametrize("axis", [0, 1])
def test_the_preset_takes_thousands_of_rows_or_columns_in_the_planned_memory(axis):
    rng, method = np.random.default_rng(0), Method(paper=True)
    truth = np.sin(np.arange(3400)[:, None, None] / 9 + rng.random((6, 6))).astype(np.float32).swapaxes(0, axis)
    observed = np.where(rng.random(truth.shape) < 0.4, truth, np.nan)
    fctn_cli.complete(observed[:700, :700], axes="YXT", preset="paper")  # loads the code
    tracemalloc.start()
    try:
        result = fctn_cli.complete(observed, axes="YXT", preset="paper", threads=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < working_bytes(truth.shape, Likelihood(), method) < 4 * 3400**2
    assert np.sqrt(np.mean((result - truth) ** 2)) < 0.05


def test_a_block_of_dates_is_read_with_its_neighbours_first_dates():
    values = np.broadcast_to(np.arange(3000.0), (2, 2, 3000))
    cube = Cube(values, (Axis("row"), Axis("column"), Axis("time")))
    regions = plan_blocks(values.shape, Likelihood(), Method(), np.inf).regions
    assert len(regions) == 3
    for region in regions:
        block, positions, own = read_block(cube, region)
        np.testing.assert_array_equal(block, values[positions])
        np.testing.assert_array_equal(block[own], values[region])
        assert block.min() <= max(region[2].start - 30, 0) and block.max() >= min(region[2].stop + 29, 2999)
