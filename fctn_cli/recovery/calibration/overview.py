"""Fills a thumbnail of the whole cube, so that blocks agree on each picture's level in the gaps that they share."""

import math

import numpy as np

from fctn_cli.arrays import Array, Grid, Mapped
from fctn_cli.recovery.blocks import OVERLAP
from fctn_cli.recovery.calibration.thumbnail import cell_side, thumbnail
from fctn_cli.recovery.filling import fill_gaps
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.mask import depths, find_holes
from fctn_cli.recovery.measurement.model import Measurement
from fctn_cli.recovery.measurement.overview import Overview
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.problem import EFFORTS, Method, Problem
from fctn_cli.recovery.tiles import Tiling

SMALLEST_CELL = 6  # pixels: finer cells add little to a level, and cost more than a thirtieth of the job


def learn_overview(observed: Grid, stated: Measurement, tiling: Tiling, seed: int) -> Overview | None:
    """None if no gap is wider than the blocks' overlap. It takes no more memory than one block."""
    shape = observed.shape
    if tiling.tile_shape[:2] == shape[:2] or min(shape[:2]) < 2:
        return None
    side = max(cell_side(shape, math.prod(tiling.tile_shape) / math.prod(shape[2:])), SMALLEST_CELL)
    if regions := stated.regions:
        observed = Mapped(observed, lambda part, at: np.where(regions.part(at).mask(len(shape)), np.nan, part))
    small = thumbnail(observed, side, bool(stated.likelihood.outliers))
    pictures: Array = np.ascontiguousarray(np.moveaxis(small, (0, 1), (-2, -1)))
    known = np.isfinite(pictures)
    wide = find_holes(known) & (side << depths(known).astype(int) > OVERLAP) & known.any((-2, -1), keepdims=True)
    if not wide.any():
        return None
    low, unit = float(np.nanmin(pictures)), float(np.nanmax(pictures) - np.nanmin(pictures)) or 1.0
    origin = (*range(2, len(shape)), 0, 1)
    axes = (*stated.axes[2:], *(axis.part(slice(None, None, side)) for axis in stated.axes[:2]))
    problem = Problem(((pictures - low) / unit).astype(np.float32), Likelihood(), axes, origin)
    filled = low + unit * fill_gaps(problem, Method(effort=EFFORTS["fast"], seed=seed), Monitor()).values.astype(float)
    values = np.moveaxis(filled, (-2, -1), (0, 1)).astype(observed.dtype)
    return Overview(side, values, np.isfinite(small), (np.arange(shape[0]), np.arange(shape[1])))
