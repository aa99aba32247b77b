"""Finds pixels that repeat one value while the scene around them changes."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.medians import median, spread

FEWEST_PICTURES = 5  # in which a pixel must repeat its value
REPEATING = 0.02  # the share of its neighbours' samples that may have a stuck pixel's value
MOST_COMPANY = 4  # of its 8 neighbours may be stuck too
STEP = 4  # a stuck pixel differs from its neighbours by this many of their standard deviations
FAINTEST = 0.01  # of the range: the least that such a standard deviation counts for
RING = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]


def find_stuck_pixels(values: Array, span: float) -> Array:
    """The samples of `values`, … × rows × columns, at lone pixels that keep one value along another axis.

    A still scene keeps its values too, but so do its neighbours, and a lens spreads a point over several pixels.
    """
    stuck, (rows, columns) = np.zeros(values.shape, bool), values.shape[-2:]
    if min(rows, columns) < 3:
        return stuck
    for axis in range(values.ndim - 2):
        if values.shape[axis] < FEWEST_PICTURES:
            continue
        # A few pictures rule out nearly every pixel, and most cubes need no look at the rest.
        first = np.moveaxis(values, axis, 0)[: 2 * FEWEST_PICTURES]
        if (np.fmin.reduce(first) < np.fmax.reduce(first)).all():
            continue
        value = np.fmin.reduce(values, axis)
        constant = (value == np.fmax.reduce(values, axis)) & (np.isfinite(values).sum(axis) >= FEWEST_PICTURES)
        if not constant.any():
            continue
        padded = np.pad(constant, [(0, 0)] * (constant.ndim - 2) + [(1, 1), (1, 1)], "reflect").astype(np.uint8)
        company = sum(padded[..., 1 + i : 1 + i + rows, 1 + j : 1 + j + columns] for i, j in RING)
        *rest, row, column = at = np.nonzero(constant & (company <= MOST_COMPANY))
        tubes, places = (
            np.moveaxis(values, axis, -1),
            [(*rest, _reflected(row + i, rows), _reflected(column + j, columns)) for i, j in RING],
        )
        ring = np.stack([np.where(constant[place][:, None], np.nan, tubes[place]) for place in places], -1)
        usual = median(ring)
        scatter = median(spread(ring - usual[..., None]))
        lone = median(np.abs(usual - value[at][:, None])) > STEP * np.maximum(scatter, FAINTEST * span)
        # Dead pixels all read the same, so those that stand out give away those in dark or busy places.
        repeated, counts = np.unique(value[at][lone], return_counts=True)
        lone |= np.isin(value[at], repeated[counts >= max(3, len(lone) / 10)])
        # Few photons repeat a count by chance.
        again = np.sum(ring == value[at][:, None, None], (1, 2)) / np.maximum(np.isfinite(ring).sum((1, 2)), 1)
        lone &= again < REPEATING
        tube = tuple(each[lone] for each in at)
        np.moveaxis(stuck, axis, -1)[tube] |= np.isfinite(tubes[tube])
    return stuck


def _reflected(index: Array, length: int) -> Array:
    return length - 1 - np.abs(length - 1 - np.abs(index))
