"""Stripes and lost frames, against linear interpolation and biharmonic inpainting."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from skimage.restoration import inpaint_biharmonic

import fctn_cli
from benchmarks.harness import read, row, table, unit_range
from fctn_cli.arrays import Array
from fctn_cli.recovery.gaps.interpolation import linear_fill


def biharmonic(observed: Array, plane: tuple[int, int]) -> Array:
    """Inpaint each slice through the axes `plane`."""
    filled = observed.copy()
    slices = np.moveaxis(filled, plane, (-2, -1))
    for index in np.ndindex(slices.shape[:-2]):
        if np.isnan(slices[index]).any():
            slices[index] = inpaint_biharmonic(np.nan_to_num(slices[index]), np.isnan(slices[index]))
    return filled


def run(data: Path) -> None:
    rng = np.random.default_rng(0)
    video, bands = (unit_range(read(data / f"{name}.h5")) for name in ("video", "hyperspectral"))
    table("RMSE over the gaps, in % of the range, and seconds:", "gaps", "linear", "biharmonic", "fctn")
    # A lost frame has no pixel to inpaint from, so there the plane runs through time.
    _compare("`hyperspectral`, 20% of each band's columns", bands, rng.random((1, *bands.shape[1:])) < 0.2, (0, 1))
    _compare("`video`, the same 10% of the columns", video, rng.random((1, video.shape[1], 1, 1)) < 0.1, (0, 1))
    _compare("`video`, 4 of 20 frames", video, np.isin(np.arange(video.shape[3]), (4, 9, 10, 15)), (1, 3))


def _compare(name: str, truth: Array, lost: Array, plane: tuple[int, int]) -> None:
    lost = np.broadcast_to(lost, truth.shape)
    observed = np.where(lost, np.nan, truth)

    def error(result: Array) -> float:
        return float(100 * np.sqrt(np.mean((np.nan_to_num(result) - truth)[lost] ** 2)))

    def cell(fill: Callable[[], Array]) -> str:
        started = time.perf_counter()
        result = fill()
        return f"{error(result):.3f} ({time.perf_counter() - started:.1f} s)"

    best_axis = min(range(truth.ndim), key=lambda axis: error(linear_fill(observed, axis)))
    linear = cell(lambda: linear_fill(observed, best_axis))
    row(name, linear, cell(lambda: biharmonic(observed, plane)), cell(lambda: fctn_cli.complete(observed)))
