"""What all the blocks of one array share. A small block has too few samples to learn that by itself."""

import math

import numpy as np

from fctn_cli.arrays import Array, Grid, Window
from fctn_cli.recovery.blocks import with_margins
from fctn_cli.recovery.calibration.thumbnail import cell_side, thumbnail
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
    side, whole = (
        cell_side(observed.shape, ROOM * math.prod(tiling.tile_shape[:2])),
        [slice(0, n) for n in observed.shape[:2]],
    )
    others = (with_margins(region, observed.shape)[2:] for region in tiling.regions)
    parts = {tuple(part.start for part in rest): Window(observed, (*whole, *rest)) for rest in others}
    thumbnails = ((start, thumbnail(part, side, bool(likelihood.outliers))) for start, part in parts.items())
    return {start: _fitted(small, likelihood, effort) for start, small in thumbnails if np.isfinite(small).any()}


def _fitted(small: Array, likelihood: Likelihood, effort: Effort) -> Guide:
    samples = small[plausible(small)] if likelihood.outliers else small
    low, span = float(np.nanmin(samples)), float(np.nanmax(samples) - np.nanmin(samples)) or 1.0
    small = small.reshape(*small.shape[:2], *(length for length in small.shape[2:] if length > 1))
    inner = np.ascontiguousarray(np.moveaxis((small - low) / span, (0, 1), (-2, -1)).clip(-1e6, 1e6), np.float32)
    model = Likelihood(True, "entry", likelihood.step / span) if likelihood.outliers else Likelihood()
    fit = fit_whole(inner, np.empty(0, int), model, effort, None, lambda done: None)
    return Guide(low + span * fit.levels.level.astype(np.float64), fit.levels.factors, tuple(fit.basis[:-2]))
