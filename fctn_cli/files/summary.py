"""The range, mean and share missing of a grid of any size."""

import math
from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Grid
from fctn_cli.files.values import pieces_of


class Summary(NamedTuple):
    """`min`, `max` and `mean` are of the observed entries, and NaN if there are none."""

    missing: int
    min: float
    max: float
    mean: float


def summarize(grid: Grid) -> Summary:
    count, total, low, high = 0, 0.0, math.inf, -math.inf
    for piece in pieces_of(grid):
        finite = np.isfinite(piece)
        observed = piece if finite.all() else piece[finite]
        if observed.size:
            count += observed.size
            with np.errstate(over="ignore", invalid="ignore"):
                total += float(observed.sum(dtype=np.float64))
            low, high = min(low, float(observed.min())), max(high, float(observed.max()))
    missing = math.prod(grid.shape) - count
    return Summary(missing, low, high, total / count) if count else Summary(missing, math.nan, math.nan, math.nan)
