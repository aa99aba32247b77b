"""What all the blocks of one array share. A small block has too few samples to learn that by itself."""

import math

import numpy as np

from fctn_cli.arrays import Array, Grid, slabs
from fctn_cli.recovery.problem import Damage, Effort, Guide
from fctn_cli.recovery.spectral.fit import fit_whole

ROOM = 2  # the fit alone takes half the memory that a block may, so the thumbnail can have twice the pixels
SLAB_ENTRIES = 1 << 18


def learn_guide(observed: Grid, pixels: int, effort: Effort) -> Guide:
    """Fit the spectral model to a thumbnail that every sample goes into, within the memory of a block of `pixels`."""
    rows, columns = observed.shape[:2]
    factor = next(
        k for k in range(1, max(rows, columns) + 1) if math.ceil(rows / k) * math.ceil(columns / k) <= ROOM * pixels
    )
    small = _binned(observed, factor)
    low, span = float(np.nanmin(small)), float(np.nanmax(small) - np.nanmin(small)) or 1.0
    small = small.reshape(*small.shape[:2], *(length for length in small.shape[2:] if length > 1))
    inner = np.ascontiguousarray(np.moveaxis((small - low) / span, (0, 1), (-2, -1)), np.float32)
    del small
    fit = fit_whole(inner, np.empty(0, int), Damage(), effort, None, lambda done: None)
    return Guide(low + span * fit.levels.level.astype(np.float64), fit.levels.factors, tuple(fit.basis[:-2]))


def _binned(observed: Grid, factor: int) -> Array:
    shape = (*(math.ceil(length / factor) for length in observed.shape[:2]), *observed.shape[2:])
    sums, counts = np.zeros(shape), np.zeros(shape, np.int32)
    for region in slabs(observed.shape, SLAB_ENTRIES):
        values = observed[region]
        known = np.nonzero(~np.isnan(values))
        cells = tuple(
            (at + part.start) // (factor if axis < 2 else 1)
            for axis, (at, part) in enumerate(zip(known, region, strict=True))
        )
        np.add.at(sums, cells, values[known])
        np.add.at(counts, cells, 1)
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
