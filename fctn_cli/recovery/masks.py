"""Tells holes, such as clouds and stripes, from entries that are missing at random."""

import math

import numpy as np

from fctn_cli.arrays import Array

DENSE = 0.6  # where a sample's neighbour is this likely to be one too, interpolation has enough to go on
CLUMPED = 0.15  # how far beyond chance a missing entry must foretell its neighbour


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
    lattice = local_rate < rate / 2 and samples * rate > 100
    if lattice or (clumped and local_rate > DENSE):
        return missing
    return _empty_squares(known, min(max(rate, local_rate), 0.9))


def _empty_squares(known: Array, rate: float) -> Array:
    """Squares without a sample, of a size at which chance would leave none empty."""
    area = math.log(100 * known.size) / -math.log1p(-rate)
    if area > known.shape[-2] * known.shape[-1]:
        return np.zeros_like(known)
    rows = min(math.ceil(math.sqrt(area)), known.shape[-2])
    columns = min(math.ceil(area / rows), known.shape[-1])
    filled, cells = known, {}
    for axis, side in ((-2, math.ceil(area / columns)), (-1, columns)):
        count = max(known.shape[axis] // side, 1)
        cells[axis] = np.arange(known.shape[axis]) * count // known.shape[axis]
        filled = np.logical_or.reduceat(filled, np.searchsorted(cells[axis], np.arange(count)), axis)
    return np.zeros_like(known) if filled.all() else ~filled.take(cells[-2], -2).take(cells[-1], -1)


def nearest_known(known: Array, axis: int) -> tuple[Array, Array, Array]:
    """Each entry's position along `axis`, and those of the known entries before and after it.

    Where one side has none, both are the other side's. On a line with none at all, both are out of range.
    """
    length = known.shape[axis]
    here = np.arange(length, dtype=np.int32).reshape(-1, *[1] * (known.ndim - 1 - axis % known.ndim))
    before = np.maximum.accumulate(np.where(known, here, -1), axis)
    after = np.flip(np.minimum.accumulate(np.flip(np.where(known, here, length), axis), axis), axis)
    return here, np.where(before < 0, after, before), np.where(after == length, before, after)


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
