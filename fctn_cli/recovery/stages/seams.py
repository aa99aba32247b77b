"""Gives a block's wide gaps the level that the whole cube shows, so that a gap across a seam has no step."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.blocks import OVERLAP
from fctn_cli.recovery.pictures import blurred
from fctn_cli.recovery.run import Run


def follow_the_overview(run: Run) -> None:
    """Move the coarse part of a fill to the overview's, as far as samples beyond the block are nearer than its own."""
    overview = run.measurement.overview
    if overview is None:
        return
    values, inside = run.outer(run.values), overview.inside()
    regions = run.measurement.regions
    lacking = np.isnan(run.observed) | (regions.mask(values.ndim) if regions else False)
    spacings = [1 << k for k in range(overview.side.bit_length())]
    for index in np.ndindex(values.shape[2:]):
        picture = (slice(None), slice(None), *index)
        sampled, missing = overview.sampled[picture], lacking[picture]
        if sampled[inside].all() or not sampled[~inside].any():
            continue
        # The block's own samples at its edge hold for about as far as blocks overlap.
        own = _distances(sampled & inside) if not missing.all() else np.inf
        share = np.clip((own - OVERLAP / overview.side) / (_distances(sampled & ~inside) + 1e-9), 0, 1)
        if share[inside].any():
            difference = blurred(overview.at_pixels(overview.values[picture]) - values[picture], *spacings)
            values[picture] += overview.at_pixels(share) * difference * missing


def _distances(marked: Array) -> Array:
    """From each cell to the nearest one that is `marked`."""
    from scipy.ndimage import distance_transform_edt

    return np.asarray(distance_transform_edt(~marked)) if marked.any() else np.full(marked.shape, np.inf)
