"""Which earlier entries tell how large an integer is likely to be, and with what weights.

A neighbour is a row of steps back, one for each axis. In a flattened tile it is one offset. Near an edge that offset
leads to some other earlier entry, which makes a poorer context and needs no test.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fctn_cli.arrays import Array

REACH = 6  # The furthest neighbour that is tried along an axis.
MOST_NEIGHBOURS = 20  # Each costs the decoder an addition for every entry that is not zero.
ENTRIES_PER_NEIGHBOUR = 200  # Small arrays cannot pay for more.
WEIGHT_SCALE = 128  # A larger scale tells faint neighbourhoods apart, and needs more tables.
HEAVIEST = 255
SAMPLE = 1 << 13  # Zeros that are drawn, and as many other entries.
ROUNDS = 3
FAINTEST_MEAN = 0.02  # Stops entries with empty neighbourhoods from ruling the fit.


def offsets_of(neighbours: Array, shape: Sequence[int]) -> Array:
    return neighbours @ np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int64)


def candidates(shape: Sequence[int], reach: int = REACH, diagonals: bool = True) -> Array:
    """Return the neighbours along each axis, and on the diagonals of each pair of axes."""
    unit, long = np.eye(len(shape), dtype=np.int64), [axis for axis, length in enumerate(shape) if length > 1]
    rows = [steps * unit[axis] for axis in long for steps in range(1, min(reach + 1, shape[axis]))]
    rows += [unit[a] + sign * unit[b] for a, b in combinations(long, 2) for sign in (1, -1) if diagonals]
    return np.array(rows, np.int64).reshape(-1, len(shape))


def gather(tile: Array, places: Array, neighbours: Array) -> Array:
    """Return a row for each neighbour of these flat places. What lies before the tile is 0."""
    sources = places - offsets_of(neighbours, tile.shape)[:, None]
    return tile.reshape(-1).take(sources, mode="clip") * ((sources >= 0) & (sources < places))


def sample(tile: Array, count: int) -> tuple[Array, Array]:
    """Return flat places, and how many entries each stands for. Half are not zero, since those may be rare."""
    rng, nonzero = np.random.default_rng(tile.size), np.flatnonzero(tile != 0)
    anywhere = np.arange(tile.size) if tile.size <= count else np.sort(rng.integers(tile.size, size=count))
    zeros = anywhere[tile.reshape(-1)[anywhere] == 0]
    others = nonzero if len(nonzero) <= count else nonzero[np.sort(rng.integers(len(nonzero), size=count))]
    shares = [(tile.size - len(nonzero)) / max(1, len(zeros)), len(nonzero) / max(1, len(others))]
    return np.concatenate([zeros, others]), np.repeat(shares, [len(zeros), len(others)])


def fit_weights(magnitudes: Array, around: Array, shares: Array, most: int = MOST_NEIGHBOURS) -> Array:
    """Return whole weights, at most `most` of them above 0, with which the rows of `around` predict a magnitude.

    They are the likeliest for magnitudes of a geometric distribution, found by reweighted least squares.
    """
    weights, used = np.full(len(around), 1 / max(1, len(around))), np.arange(len(around))
    for turn in range(ROUNDS if len(around) else 0):
        rows = around[used]
        mean = weights[used] @ rows + FAINTEST_MEAN
        precision = np.sqrt(shares / shares.mean() / (mean * (1 + mean)))
        rows *= precision
        gram, moments = rows @ rows.T, rows @ (magnitudes * precision)
        gram[np.diag_indices_from(gram)] += 1 + 1e-9 * gram.diagonal()
        kept = np.arange(len(used))
        while (fitted := np.linalg.solve(gram[np.ix_(kept, kept)], moments[kept])).min(initial=0) < 0:
            kept = kept[fitted > 0]
        weights[:] = 0
        weights[used[kept]] = fitted
        used = np.sort(np.argsort(-weights, kind="stable")[: most * (2 if turn == 0 else 1)])
    return np.rint(WEIGHT_SCALE * weights).clip(0, HEAVIEST).astype(np.int64)
