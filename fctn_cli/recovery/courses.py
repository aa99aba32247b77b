"""What is expected of a sample, from the season and from the dates around it. A series is bands × dates × pixels."""

from itertools import product

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import YEAR

HARMONICS, DATES_EACH = 3, 12  # the most waves in a year, and the dates that it takes to fit one
RIDGE = 0.5  # the first wave is drawn to 0 with the weight of this many dates, and the k-th k times as hard


def harmonics(days: Array, count: int) -> Array:
    """Dates × terms: a constant, and the year's first `count` harmonics, scaled for a ridge of 1."""
    waves = product(range(1, count + 1), (np.sin, np.cos))
    terms = [wave(2 * np.pi * k / YEAR * days) / np.sqrt(k * RIDGE) for k, wave in waves]
    return np.stack([np.ones(len(days)), *terms], 1).astype(np.float32)


def seasons(days: Array | None, sampled: Array) -> Array:
    """As many `harmonics` as the `sampled` dates can bear, and only the constant if they have no `days`."""
    if days is None:
        return np.ones((len(sampled), 1), np.float32)
    return harmonics(days, min(HARMONICS, int(sampled.sum()) // DATES_EACH))


def normal_matrices(design: Array, weight: Array) -> Array:
    """Pixels × terms × terms: the design's Gram matrix under each pixel's `weight`, which is dates × pixels."""
    products = design[:, :, None] * design[:, None]
    return np.tensordot(weight, products, (0, 0))


def fitted(design: Array, series: Array, weight: Array) -> Array:
    """Each pixel's weighted least squares on the `design`, with a ridge of 1 on all terms but the first."""
    moments = normal_matrices(design, weight) + np.diag([1e-9, *[1] * (design.shape[1] - 1)])
    products = design.T @ np.where(weight > 0, series * weight, 0)
    return design @ np.ascontiguousarray(np.linalg.solve(moments, products.T).T, np.float32)


def between(series: Array, trusted: Array, steps: Array) -> Array:
    """Linear interpolation from the `trusted` dates before and after each, itself left out. NaN if there is none."""
    last, steps = len(trusted) - 1, steps.astype(np.float32)
    before, after = _previous(trusted), last - _previous(trusted[::-1])[::-1]
    before, after = np.where(before < 0, after, before), np.where(after > last, before, after)
    alone, before, after = before > last, before.clip(0, last), after.clip(0, last)
    start, low = steps[before], _at(series, before)
    share = np.where(alone, np.nan, (steps[:, None] - start) / np.where(after > before, steps[after] - start, 1))
    return low + (_at(series, after) - low) * share


def changes(series: Array, trusted: Array, steps: Array) -> Array:
    """Each `trusted` sample less the last one before it, as if over one step: the variance grows as the lag's root."""
    before, steps = _previous(trusted), steps.astype(np.float32)
    lag = np.where(trusted & (before >= 0), np.maximum(steps[:, None] - steps[before], 1), np.nan)
    return (series - _at(series, before)) / np.sqrt(np.sqrt(lag))


def _previous(trusted: Array) -> Array:
    """The last `trusted` date before each, or -1."""
    before = np.full(trusted.shape, -1, np.int32)
    np.maximum.accumulate(np.where(trusted, np.arange(len(trusted), dtype=np.int32)[:, None], -1)[:-1], out=before[1:])
    return before


def _at(series: Array, dates: Array) -> Array:
    pixels = series.shape[-1]
    return np.asarray(series.reshape(len(series), -1).take(dates * pixels + np.arange(pixels), 1))
