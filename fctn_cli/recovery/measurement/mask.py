"""Tells holes, such as clouds and stripes, from entries that are missing at random."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fctn_cli.arrays import Array

DENSE = 0.6  # where a sample's neighbour is this likely to be one too, interpolation has enough to go on
LONG_RUN = 5  # dead pixels that fall at random seldom make a longer line
CLUMPED = 0.15  # how far beyond chance a missing entry must foretell its neighbour
EXPECTED_PAIRS = 30  # of samples side by side: if chance gives this many, less than half of them is no chance
LONGEST_PERIOD = 16


def persistence(mask: Array, axis: int) -> float:
    """The chance that the next entry along `axis` is set, given that this one is."""
    lines = np.moveaxis(mask, axis, 0)
    return int(np.count_nonzero(lines[1:] & lines[:-1])) / (int(np.count_nonzero(lines[:-1])) or 1)


def slices_with_samples(known: Array, axis: int) -> Array:
    return np.asarray(known.any(tuple(other for other in range(known.ndim) if other != axis)))


def find_holes(known: Array) -> Array:
    """The missing entries that random sampling does not explain."""
    missing, samples = ~known, int(np.count_nonzero(known))
    rate, axes = samples / known.size, [axis for axis, length in enumerate(known.shape) if length > 1]
    if rate == 1:
        return missing
    local_rate = max(persistence(known, axis) for axis in axes)
    excess = max(persistence(missing, axis) for axis in axes) - (1 - rate)
    clumped = excess > max(CLUMPED * rate, 4 * math.sqrt(rate * (1 - rate) / (known.size - samples)))
    lattice = local_rate < rate / 2 and samples * rate > EXPECTED_PAIRS
    if lattice or repeats(known) or (clumped and local_rate > DENSE):
        return missing
    # Chance would leave no run of this many entries empty.
    volume = math.log(100 * known.size) / -math.log1p(-min(max(rate, local_rate), 0.9))
    pictures = math.prod(known.shape[:-2])
    anywhere = np.asarray(known.reshape(pictures, *known.shape[-2:]).any(0))
    holes = _empty_boxes(known, math.ceil(volume)) | _empty_boxes(anywhere, math.ceil(volume / pictures))
    # Dead pixels: far more pixels lack a sample in every picture than chance explains.
    by_chance = anywhere.size * (1 - rate) ** pictures
    dead = ~anywhere & ~holes.reshape(pictures, *anywhere.shape).all(0)
    count = int(np.count_nonzero(dead))
    # by_chanceⁿ / n! bounds the chance of n or more. It decides where less than one is expected.
    rare = count * math.log(by_chance + 1e-300) - math.lgamma(count + 1) < math.log(1e-3) or by_chance > 1
    if pictures > 1 and rare and count > 2 * by_chance + 4 * math.sqrt(by_chance):
        holes |= dead
    return holes


def repeats(known: Array) -> bool:
    """Whether the mask is a pattern that repeats down and across, as a mosaic's does."""

    def has_period(lines: Array) -> bool:
        lags = range(1, min(LONGEST_PERIOD, len(lines) // 3) + 1)
        return any(np.array_equal(lines[0], lines[k]) and np.array_equal(lines[k:], lines[:-k]) for k in lags)

    return has_period(known.swapaxes(0, -2)) and has_period(known.swapaxes(0, -1))


def _empty_boxes(known: Array, area: int) -> Array:
    """Squares, pieces of rows and pieces of columns, of at least that area, without a sample."""
    holes, (height, width) = np.zeros_like(known), known.shape[-2:]
    for rows in {min(math.ceil(math.sqrt(area)), height), math.ceil(area / width), min(area, height)}:
        columns = math.ceil(area / rows)
        if rows > height or columns > width:
            continue
        filled, cells = known, {}
        for axis, side in ((-2, rows), (-1, columns)):
            count = known.shape[axis] // side
            cells[axis] = np.arange(known.shape[axis]) * count // known.shape[axis]
            filled = np.logical_or.reduceat(filled, np.searchsorted(cells[axis], np.arange(count)), axis)
        if not filled.all():
            holes |= ~filled.take(cells[-2], -2).take(cells[-1], -1)
    return holes


def depths(known: Array) -> Array:
    """For each entry, about log₂ of the distance to the nearest sample in its picture."""
    depth, reached, reach = np.zeros(known.shape, np.uint8), known.copy(), 1
    while reach < max(known.shape[-2:]) and not reached.all():
        for lines in (reached.swapaxes(0, -2), reached.swapaxes(0, -1)):
            before = lines.copy(order="K")
            lines[reach:] |= before[:-reach]
            lines[:-reach] |= before[reach:]
        depth += ~reached
        reach *= 2
    return depth


def nearest_known(known: Array, axis: int) -> tuple[Array, Array, Array]:
    """Each entry's position along `axis`, and those of the known entries before and after it.

    Where one side has none, both are the other side's. On a line with none at all, both are out of range.
    """
    length = known.shape[axis]
    here = np.arange(length, dtype=np.int32).reshape(-1, *[1] * (known.ndim - 1 - axis % known.ndim))
    before = np.maximum.accumulate(np.where(known, here, -1), axis)
    after = np.flip(np.minimum.accumulate(np.flip(np.where(known, here, length), axis), axis), axis)
    return here, np.where(before < 0, after, before), np.where(after == length, before, after)


def long_runs(mask: Array) -> Array:
    """The entries of `mask` that lie in a run of at least LONG_RUN along a row or a column."""
    found = np.zeros_like(mask)
    for axis in (axis for axis in (-2, -1) if mask.shape[axis] >= LONG_RUN):
        starts = np.asarray(sliding_window_view(np.moveaxis(mask, axis, 0), LONG_RUN, 0).all(-1))
        for shift in range(LONG_RUN):
            np.moveaxis(found, axis, 0)[shift : shift + len(starts)] |= starts
    return found


def mirrored(observed: Array, holes: Array) -> Array:
    """Paper over `holes` with reflections of their surroundings, noise, outliers and missing entries included."""
    observed, holes = observed.copy(), holes.copy()
    for axes in ((-2, -1), tuple(range(observed.ndim - 2))):
        for axis in axes * 8:  # each pass doubles the reach
            if not holes.any():
                return observed
            here, before, after = nearest_known(~holes, axis)
            source = np.clip(2 * np.where(here - before <= after - here, before, after) - here, 0, len(here) - 1)
            reached = holes & ~np.take_along_axis(holes, source, axis)
            observed[reached] = np.take_along_axis(observed, source, axis)[reached]
            holes &= ~reached
    return observed
