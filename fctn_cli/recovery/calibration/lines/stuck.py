"""Finds lines and pixels that repeat one value while the scene around them changes: dead, or hot."""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.lines.faults import FAULT, faults, within
from fctn_cli.recovery.calibration.medians import median, spread

SHORTEST, SHORTEST_SHARE = 16, 1 / 8  # entries, and of the line: a shorter run may be a highlight or a shadow
FEWEST_SAMPLES = 8
WIDEST = 6  # lines side by side: more are a part of the scene, or its frame
SURPRISE = 10  # nats by which a run must be less likely than the least likely one that chance would give
RAGGED = 1 / 3  # where this much of one side shares a run's value and the other does not, it is a background's rim
GRADUAL = 0.7  # of the step from a run to the second lines beside it, which the first must have made
FEWEST_PICTURES = 5  # in which a pixel must repeat its value
REPEATING = 0.02  # the share of its neighbours' samples that may have a stuck pixel's value
MOST_COMPANY = 4  # of its 8 neighbours may be stuck too
STEP = 4  # a stuck pixel differs from its neighbours by this many of their standard deviations
FAINTEST = 0.01  # of the range: the least that such a standard deviation counts for
RING = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]


def find_dead_lines(values: Array, filled: Array, ends: tuple[float, float]) -> Array:
    """The runs of one value in `values`, pictures × lines × entries, that the lines beside them make unlikely.

    If neighbouring entries repeat with chance f beside a run of n samples, its surprise is n·log(1 / f).
    `ends` are the values at or beyond which a sample counts as dark or as saturated.
    """
    count, lines, length = values.shape
    changes = np.ones(values.shape, bool)
    np.not_equal(filled[..., 1:], filled[..., :-1], out=changes[..., 1:])
    edges = np.append(np.flatnonzero(changes), values.size)
    is_long = np.diff(edges) >= max(SHORTEST, SHORTEST_SHARE * length)
    long = np.flatnonzero(is_long)
    if len(long) and filled is not values:  # a run of gaps is none
        before_each = np.append(0, np.cumsum(np.isfinite(values), dtype=np.int32))
        long = long[before_each[edges[long + 1]] - before_each[edges[long]] >= FEWEST_SAMPLES]
    if not len(long):
        return np.empty(0, FAULT)
    picture, line, start = np.unravel_index(edges[long], values.shape)
    stop, value = start + np.diff(edges)[long], filled[picture, line, start]

    inside, in_run = within(start, stop, length), np.repeat(is_long, np.diff(edges)).reshape(values.shape)
    extreme = (value <= ends[0]) | (value >= ends[1]) | (value == 0)

    def same_run(at: Array) -> Array:
        return inside & in_run[picture, at % lines] & (filled[picture, at % lines] == value[:, None])

    def side(direction: int) -> Array:
        """The nearest line on that side that does not share most of the run."""
        at = line.copy()
        for _ in range(WIDEST):
            at += direction * ((same_run(at).sum(1) > 0.6 * (stop - start)) & (at >= 0) & (at < lines))
        return at

    before, after = side(-1), side(1)
    at_edge = (before < 0) | (after >= lines)
    thin = after - before <= np.where(at_edge, WIDEST // 2, WIDEST)
    sides = np.stack([np.where(before < 0, after, before), np.where(after >= lines, before, after)]) % lines
    inside = inside & ~same_run(sides).any(0)  # where the run crosses a black region, it tells nothing
    seen, beside = inside & np.isfinite(values[picture, sides]), filled[picture, sides]
    repeats, equal = (np.sum(seen & each, -1).max(0) for each in (~changes[picture, sides], beside == value[:, None]))
    chance = np.minimum((np.where(extreme, equal, repeats) + 1) / (seen.sum(-1).min(0) + 1), 1)
    surprise = -np.sum(inside & np.isfinite(values[picture, line]), 1) * np.log(chance)
    left, right = inside & (beside != value[:, None])
    straight = np.sum(left != right, 1) < RAGGED * np.sum(left & right, 1)
    # A shadow sinks gradually to black, and a highlight rises so to white.
    further = filled[picture, np.clip(sides + np.sign(sides - line), 0, lines - 1)]
    near, far = (median(np.where(inside, np.abs(each - value[:, None]), np.nan)) for each in (beside, further))
    abrupt = (repeats == 0) | ((near.sum(0) > GRADUAL * np.nansum(far, 0)) & (near.min(0) > FAINTEST))
    dead = thin & straight & abrupt & (surprise > math.log(values.size) + SURPRISE)
    # What most pictures show is the scene's: a frame at the edge, or a road whose value is neither dark nor saturated.
    runs, extremes = (np.bincount(line, each, lines)[line] for each in (None, extreme))
    dead &= (runs <= count / 2) | (~at_edge & extreme & (extremes > runs / 2))
    return faults(picture, line, start, stop, 0, value)[dead]


def find_stuck_pixels(values: Array, span: float) -> Array:
    """The samples of `values`, … × rows × columns, at lone pixels that keep one value along another axis.

    A still scene keeps its values too, but so do its neighbours, and a lens spreads a point over several pixels.
    """
    stuck, (rows, columns) = np.zeros(values.shape, bool), values.shape[-2:]
    if min(rows, columns) < 3:
        return stuck
    known = np.isfinite(values)
    for axis in range(values.ndim - 2):
        if values.shape[axis] < FEWEST_PICTURES:
            continue
        value = np.fmin.reduce(values, axis)
        constant = (value == np.fmax.reduce(values, axis)) & (known.sum(axis) >= FEWEST_PICTURES)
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
        np.moveaxis(stuck, axis, -1)[tuple(each[lone] for each in at)] = True
    return stuck & known


def _reflected(index: Array, length: int) -> Array:
    return length - 1 - np.abs(length - 1 - np.abs(index))
