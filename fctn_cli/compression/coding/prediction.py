"""A linear prediction of each integer from the earlier ones around it, for fields that no transform packs well.

It is fitted by least absolute errors. Where the Lorenzo predictor (Ibarria et al., 2003) does better, as on values
that repeat exactly, that is taken. An entry on a tile's first faces lacks some neighbours, so each such place has its
own coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compression.coding import rans
from fctn_cli.compression.coding.neighbours import gather, offsets_of

ONE = 1 << rans.COEFFICIENT_BITS
LARGEST_COEFFICIENT = (1 << 15) - 1
PREDICTED_LIMIT = 1 << 40  # Keeps the sum of the terms within 64 bits.
MOST_DIFFERENCES = 3  # The axes along which a neighbour may lie apart. More would slow the decoder, and save nothing.
FURTHER = ((1, -1), (2, 0), (0, 2))  # neighbours in the picture, beside the corners of the unit cube
SAMPLE = 1 << 15
SAMPLES_PER_TERM = 16  # Fewer are not worth the bytes of their coefficients.
ROUNDS = 3
SMALLEST_ERROR = 0.3  # An error below this is mostly rounded away, so it earns no more weight.


@dataclass(frozen=True)
class Predictor:
    neighbours: Array
    coefficients: Array  # place × neighbour, in multiples of 1 / ONE
    low: int
    high: int

    def terms(self, shape: Sequence[int]) -> tuple[Array, Array]:
        """Return the offsets in a tile that lead backwards and are used, and their coefficients."""
        offsets = offsets_of(self.neighbours, shape)
        used = (offsets > 0) & self.coefficients.any(axis=0)
        return offsets[used], np.ascontiguousarray(self.coefficients[:, used])

    def predict(self, tile: Array, free: Array) -> Array:
        """Return each entry's prediction. The `free` entries of `tile` are changed to theirs."""
        predictions = np.empty(tile.size, np.int64)
        arrays = tile.reshape(-1), free.flatten(), places_in(tile.shape), *self.terms(tile.shape)
        rans.predict_all(*arrays, self.low, self.high, predictions)
        return predictions.reshape(tile.shape)


def places_in(shape: Sequence[int]) -> Array:
    """Return, flattened, the sum of 2 << axis where an entry's index is 0, plus 1 if all of FURTHER lie in the tile."""
    places = np.zeros(shape, np.uint8)
    places[2:, 2:-1] = 1
    for axis in range(len(shape)):
        places[(slice(None),) * axis + (0,)] += 2 << axis
    return places.reshape(-1)


def fit_predictor(tiles: Sequence[Array], free: Sequence[Array]) -> Predictor:
    """Fit to a sample of the tiles, which have 2 to 6 axes. `free` marks the entries whose values do not matter."""
    ndim, rng = tiles[0].ndim, np.random.default_rng(0)
    long = [axis for axis in range(ndim) if tiles[-1].shape[axis] > 1]
    corners = [axes for count in range(1, MOST_DIFFERENCES + 1) for axes in combinations(long, count)]
    rows = [[axis in axes for axis in range(ndim)] for axes in corners] + [[*at, *[0] * (ndim - 2)] for at in FURTHER]
    neighbours = np.array(rows, np.int64)
    lorenzo = ONE * np.array(
        [[-((-1) ** len(each)) * (set(each) <= set(axes)) for each in corners] + [0] * len(FURTHER) for axes in corners]
    ).reshape(-1, len(neighbours))

    samples = []
    for tile, is_free in zip(tiles, free, strict=True):
        drawn = np.unique(rng.integers(tile.size, size=SAMPLE // len(tiles) + 1))
        drawn = drawn[~gather(is_free, drawn, neighbours).any(axis=0) & ~is_free.reshape(-1)[drawn]]
        samples.append((tile.reshape(-1)[drawn], places_in(tile.shape)[drawn], gather(tile, drawn, neighbours)))
    values, places, around = (np.concatenate(each, -1) for each in zip(*samples, strict=True))

    coefficients = np.zeros((2 << ndim, len(neighbours)), np.int64)
    for place in np.unique(places_in([min(length, 4) for length in tiles[-1].shape])).tolist():
        inside = [not any(place & 2 << axis for axis in axes) for axes in corners]
        usable, here = np.array(inside + [place % 2 == 1] * len(FURTHER)), places == place
        if options := list(lorenzo[inside]):
            truth, known = values[here].astype(np.float64), around[:, here].astype(np.float64)
            if len(truth) >= SAMPLES_PER_TERM * usable.sum():
                options.append(np.zeros(len(neighbours), np.int64))
                options[-1][usable] = _least_errors(truth, known[usable])
            costs = np.log1p(np.abs(np.rint(np.array(options) @ known / ONE) - truth) / SMALLEST_ERROR).sum(axis=1)
            coefficients[place] = options[costs.argmin()]
    low, high = min(int(tile.min()) for tile in tiles), max(int(tile.max()) for tile in tiles)
    return Predictor(neighbours, coefficients, low, high)


def _least_errors(truth: Array, known: Array) -> Array:
    """Return whole coefficients that add up to ONE, so that a constant of any size is predicted exactly."""
    target, rows = truth - known[0], known[1:] - known[0]
    errors, fitted = np.abs(target), np.zeros(len(rows))
    for _ in range(ROUNDS):
        weighted = rows / (errors + SMALLEST_ERROR)
        gram = weighted @ rows.T
        fitted = np.linalg.solve(gram + np.diag(1e-3 + 1e-12 * gram.diagonal()), weighted @ target)
        errors = np.abs(target - fitted @ rows)
    limit = LARGEST_COEFFICIENT // len(known)
    whole = np.rint(ONE * fitted).clip(-limit, limit).astype(np.int64)
    return np.array([ONE - whole.sum(), *whole])
