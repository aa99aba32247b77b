"""What all the blocks of one array share. A small block has too few samples to learn that by itself."""

import math

import numpy as np

from fctn_cli.arrays import SLAB_ENTRIES, Array, Grid, Region, slabs
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.model import Guide
from fctn_cli.recovery.measurement.outliers import plausible
from fctn_cli.recovery.priors.spectral.fit import fit_whole
from fctn_cli.recovery.problem import Effort
from fctn_cli.recovery.tiles import Tiling

ROOM = 2  # the fit alone takes half the memory that a block may, so the thumbnail can have twice the pixels


def learn_guides(
    observed: Grid, tiling: Tiling, likelihood: Likelihood, effort: Effort
) -> dict[tuple[int, ...], Guide]:
    """A guide for each set of blocks that cover the same bands and frames, by where those start.

    It is the spectral model of a thumbnail of their pictures, which fits within the memory of one block.
    """
    (rows, columns), most = observed.shape[:2], ROOM * math.prod(tiling.tile_shape[:2])
    factor = next(k for k in range(1, max(rows, columns) + 1) if math.ceil(rows / k) * math.ceil(columns / k) <= most)
    parts = {tuple(part.start for part in region[2:]): region[2:] for region in tiling.regions}
    thumbnails = ((start, _thumbnail(observed, part, factor, not likelihood.outliers)) for start, part in parts.items())
    return {start: _fitted(small, likelihood, effort) for start, small in thumbnails if np.isfinite(small).any()}


def _fitted(small: Array, likelihood: Likelihood, effort: Effort) -> Guide:
    samples = small[plausible(small)] if likelihood.outliers else small
    low, span = float(np.nanmin(samples)), float(np.nanmax(samples) - np.nanmin(samples)) or 1.0
    small = small.reshape(*small.shape[:2], *(length for length in small.shape[2:] if length > 1))
    inner = np.ascontiguousarray(np.moveaxis((small - low) / span, (0, 1), (-2, -1)).clip(-1e6, 1e6), np.float32)
    model = Likelihood(True, "entry", likelihood.step / span) if likelihood.outliers else Likelihood()
    fit = fit_whole(inner, np.empty(0, int), model, effort, None, lambda done: None)
    return Guide(low + span * fit.levels.level.astype(np.float64), fit.levels.factors, tuple(fit.basis[:-2]))


def _thumbnail(observed: Grid, part: Region, factor: int, average: bool) -> Array:
    """The pictures in `part`, smaller by `factor`. A cell holds its samples' `average`, or else one of them.

    One sample is the noisier, but an outlier stays a lone outlier.
    """
    shape = (*observed.shape[:2], *(each.stop - each.start for each in part))
    sums = np.zeros((*(math.ceil(length / factor) for length in shape[:2]), *shape[2:]))
    counts = np.zeros(sums.shape, np.int32)
    for region in slabs(shape, SLAB_ENTRIES // 2):
        moved = (slice(a.start + b.start, a.stop + b.start) for a, b in zip(region[2:], part, strict=True))
        values = observed[(*region[:2], *moved)]
        known = np.nonzero(~np.isnan(values))
        cells = tuple(
            (at + each.start) // (factor if axis < 2 else 1)
            for axis, (at, each) in enumerate(zip(known, region, strict=True))
        )
        if average:
            np.add.at(sums, cells, values[known])
            np.add.at(counts, cells, 1)
        else:
            sums[cells], counts[cells] = values[known], 1
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
