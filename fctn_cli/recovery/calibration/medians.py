"""Robust statistics along the last axis, of arrays with NaN where missing."""

import numpy as np

from fctn_cli.arrays import Array

MAD_TO_SD = 1.4826  # the standard deviation of a normal distribution, in median absolute deviations


def median(values: Array) -> Array:
    """NaN where there is no value. A vectorised sort is many times faster than `np.nanmedian`."""
    ordered, length = np.sort(values), values.shape[-1]
    if not np.isnan(ordered[..., -1]).any():
        return (ordered[..., (length - 1) // 2] + ordered[..., length // 2]) / 2
    last = np.count_nonzero(values == values, -1)[..., None] - 1
    lower, upper = (np.take_along_axis(ordered, at, -1)[..., 0] for at in (last // 2, (last + 1) // 2))
    return (lower + upper) / 2


def medians_of_parts(values: Array, parts: int) -> Array:
    """… × parts: the medians of even stretches of the last axis."""
    length = values.shape[-1] // parts
    return median(values[..., : parts * length].reshape(*values.shape[:-1], parts, length))


def middle(first: Array, second: Array, third: Array) -> Array:
    """The median of three arrays, entry by entry."""
    return np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), third))


def spread(deviations: Array) -> Array:
    """The standard deviation of values that are centred on 0, unmoved by a minority of wild ones."""
    return MAD_TO_SD * median(np.abs(deviations))


def bridged(values: Array) -> Array:
    """Each missing entry replaced by the nearest sample on its line. A line with no sample stays missing."""
    known, length = values == values, values.shape[-1]
    if known.all() or not known.any():
        return values
    at = np.flatnonzero(known)
    line_start = at[1:] // length * length
    # A sample reaches half way to the next. Ties go to the even one, so that a slope along the line is not shifted.
    bounds = np.where(at[:-1] < line_start, line_start, (at[:-1] + at[1:] + 2 - (at[1:] & 1)) >> 1)
    filled = np.repeat(values.take(at), np.diff(bounds, prepend=0, append=values.size)).reshape(values.shape)
    filled[~known.any(-1)] = np.nan
    return filled
