"""A cube at a lower resolution, read in bounded memory."""

import math

import numpy as np

from fctn_cli.arrays import SLAB_ENTRIES, Array, Grid, slabs


def cell_side(shape: tuple[int, ...], pixels: float) -> int:
    """The least side of the cells that leave a picture of that `shape` with at most so many `pixels`, or with one."""
    rows, columns = shape[:2]
    fits = (k for k in range(1, max(rows, columns)) if math.ceil(rows / k) * math.ceil(columns / k) <= pixels)
    return next(fits, max(rows, columns))


def thumbnail(observed: Grid, side: int, robust: bool) -> Array:
    """The mean of the samples in each cell of `side` × `side` pixels, or NaN if it has none.

    If `robust`, it is their lower median. That is one of the samples, so a lone outlier stays a lone outlier.
    """
    small = np.empty((*(math.ceil(length / side) for length in observed.shape[:2]), *observed.shape[2:]))
    for region in slabs(small.shape, max(SLAB_ENTRIES // side**2, 1)):
        pixels = (
            slice(part.start * side, min(part.stop * side, n))
            for part, n in zip(region[:2], observed.shape, strict=False)
        )
        values, (rows, columns, *rest) = observed[(*pixels, *region[2:])], small[region].shape
        margins = [(0, rows * side - values.shape[0]), (0, columns * side - values.shape[1]), *[(0, 0)] * len(rest)]
        cells = np.pad(values, margins, constant_values=np.nan).reshape(rows, side, columns, side, *rest)
        cells = np.moveaxis(cells, (1, 3), (0, 1)).reshape(side**2, rows, columns, *rest)
        counts = np.count_nonzero(np.isfinite(cells), 0)
        if robust:
            small[region] = np.take_along_axis(np.sort(cells, 0), np.maximum(counts - 1, 0)[None] // 2, 0)[0]
        else:
            small[region] = np.nansum(cells, 0, np.float64) / np.where(counts, counts, np.nan)
    return small
