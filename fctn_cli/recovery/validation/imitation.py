"""Error maps for what no sample shows, such as the detail within a coarse pixel.

Nothing can be held out there. So the measurement is imitated on something that is known, and the misses of that
imitation tell how the error grows with the local energy of some pictures, which are then taken from the real problem.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from fctn_cli.arrays import Array

MOST_MISSES = 20_000  # that are fitted
UPDATES = 30


def fit_variance(misses: Array, energies: Sequence[Array], where: Array) -> Array:
    """The c ≥ 0 for which variance = c₀ + Σ cₖ·energyₖ suits the `misses` best `where` they count.

    This is the Gaussian likelihood's maximum, found by multiplicative updates.
    """
    index = np.flatnonzero(np.broadcast_to(where, misses.shape))
    index = index[:: 1 + len(index) // MOST_MISSES]
    squares = np.square(misses.ravel()[index], dtype=np.float64) + 1e-20
    design = np.stack([np.ones(len(index)), *(each.ravel()[index] + 1e-20 for each in energies)])
    factors = squares.mean() / design.mean(1) / len(design)
    for _ in range(UPDATES):
        variance = factors @ design
        factors *= design @ (squares / variance**2) / (design @ (1 / variance))
    return np.asarray(factors, np.float32)


def variance_of(factors: Array, energies: Sequence[Array]) -> Array:
    return np.asarray(factors[0] + sum(factor * each for factor, each in zip(factors[1:], energies, strict=True)))


def busiest(activity: Array, side: int) -> tuple[slice, slice]:
    """The square of about that `side` in which a picture has most `activity`. It has the errors that matter most."""
    rows, columns = (
        [slice(start, start + side) for start in np.linspace(0, max(n - side, 0), 2 * n // side + 1, dtype=int)]
        for n in activity.shape
    )
    return max(product(rows, columns), key=lambda window: activity[window].sum())
