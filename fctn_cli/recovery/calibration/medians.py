"""Robust statistics along the last axis, of arrays with NaN where missing."""

import numpy as np

from fctn_cli.arrays import Array

MAD_TO_SD = 1.4826  # the standard deviation of a normal distribution, in median absolute deviations


def median(values: Array) -> Array:
    """NaN where there is no value. A vectorised sort is many times faster than `np.nanmedian`."""
    ordered, last = np.sort(values), np.count_nonzero(values == values, -1)[..., None] - 1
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
    """Each missing entry replaced by the last sample before it on its line, or else by the line's first."""
    known = values == values
    if known.all():
        return values
    here = np.arange(values.size, dtype=np.int32).reshape(values.shape)
    source = here * known
    source[..., 0] = here[..., 0] + known.argmax(-1)
    return values.take(np.maximum.accumulate(source.ravel()).reshape(values.shape))
