"""A quick look at all lines, which picks those that are worth a fit. Values are shares of the data's range."""

import math
from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.medians import median, medians_of_parts

SHORTEST, PARTS = 16, 6  # a line is looked at in this many parts, of at least this many entries
WIDEST = 4  # lines side by side: a broader band is the scene's
FAINTEST = 0.003  # a fainter stripe is left alone
SUSPECT = 3.0  # standard deviations
BEST_PART = 2.0  # further ones for a part of a line, since the highest of several is taken
QUARTILE = 0.3186  # the lower quartile of the size of a standard normal variable


def parts_of(length: int) -> int:
    return min(PARTS, length // SHORTEST)


def steps_across(values: Array, filled: Array) -> Array:
    """The differences from each line to the next, where either has a sample. `filled` is `values`, `bridged`."""
    if filled is values:
        return np.diff(values, axis=1)
    usable, missing = np.isfinite(filled[..., 0]), np.isnan(values)
    if not usable.all():  # a line without a sample repeats the last one that has some
        source = np.maximum.accumulate(np.where(usable, np.arange(usable.shape[1]), usable.argmax(1)[:, None]), 1)
        filled = filled[np.arange(len(filled))[:, None], source]
    return np.where(missing[:, 1:] & missing[:, :-1], np.nan, np.diff(filled, axis=1))


class Heights(NamedTuple):
    """How far each line lies above the median of those around it."""

    height: Array  # pictures × lines × (1 + parts): as a whole, and in each part
    score: Array  # its size in standard deviations of the picture's heights
    isolation: Array  # pictures × lines: its size over that of the lines around, whose scene is as busy


def measure_heights(steps: Array) -> Heights:
    parts = medians_of_parts(steps, parts_of(steps.shape[-1]))
    medians = np.concatenate([median(steps)[..., None], parts], -1)
    unusual = np.nan_to_num(medians)
    unusual -= _running_median(unusual)  # the scene's slope would shift the profile's median
    height = np.cumsum(np.insert(unusual, 0, 0, 1), 1)
    height -= _running_median(height)
    deviations = np.repeat([_deviation(medians[..., :1]), _deviation(parts)], [1, parts.shape[-1]], 0).T[:, None]
    score = np.abs(height) / np.maximum(deviations, FAINTEST / SUSPECT)
    score[..., 1:] -= BEST_PART
    size = np.sqrt(np.vecdot(height, height) / height.shape[-1])
    return Heights(height, score, size / np.maximum(_running_median(size), FAINTEST / SUSPECT))


def _deviation(steps: Array) -> Array:
    """From the lower quartile of the second differences, which holds even if most of them touch a stripe."""
    bends = np.sort(np.abs(np.diff(steps, axis=1)).reshape(len(steps), -1))
    quartile = np.take_along_axis(bends, np.isfinite(bends).sum(1, keepdims=True) // 4, 1)[:, 0]
    return np.nan_to_num(quartile) / (QUARTILE * math.sqrt(6))


def _running_median(values: Array) -> Array:
    """Along axis 1. Whole arrays are sorted against each other, which is far quicker than a sort of each window."""
    padded = np.pad(values, [(0, 0), (WIDEST, WIDEST), (0, 0)][: values.ndim], "reflect")
    shifted = [padded[:, k : k + values.shape[1]] for k in range(2 * WIDEST + 1)]
    for _ in range(WIDEST + 1):
        greatest = shifted.pop()
        for k, other in enumerate(shifted):
            shifted[k], greatest = np.minimum(greatest, other), np.maximum(greatest, other)
    return greatest
