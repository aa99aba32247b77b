"""Measures how lines stand out from the lines beside them. Values are shares of the data's range."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.lines.faults import within
from fctn_cli.recovery.calibration.medians import median, medians_of_parts, middle, spread

SHORTEST, PARTS = 16, 6  # partial stripes are sought in this many stretches of a line, of at least this many entries
FEWEST_SAMPLES = 10  # on a stripe
AROUND = 4  # lines on each side, whose median is a line's baseline: stripes may be this wide
SUSPECT = 3.0  # standard errors
PARTIAL = 2.0  # further standard errors for a stretch whose ends were chosen to fit
PARTIAL_BENDS = 2.0  # the scene's bends count this many times as much against such a stretch
FAINTEST = 0.003  # a fainter stripe is left alone
PIECES = 6  # of a stretch, which must all show the stripe
END = 3  # entries on each side of a stretch's end, between which its offset must appear
GAINS = 1 / 3, 3  # the least and the greatest
MEDIAN_ERROR = 1.25  # the standard error of a median, over that of a mean
QUARTILE = 0.3186  # the lower quartile of the size of a standard normal variable


class Ridges(NamedTuple):
    """For each line, the offset or gain on one stretch that explains its excess over the scene."""

    start: Array
    stop: Array
    gain: Array
    offset: Array
    size: Array  # the mean excess that they make
    scatter: Array  # the standard deviation of what they leave
    score: Array  # size over its standard error
    contrast: Array  # size over the usual second difference of the lines around
    clarity: Array  # the same, with every piece of a partial or scaled stripe counted against it


def steps_across(values: Array, filled: Array) -> Array:
    """The differences from each line to the next, where either has a sample."""
    usable, missing = np.isfinite(filled[..., 0]), np.isnan(values)
    if not usable.all():  # a line without a sample takes after the last one with some
        source = np.maximum.accumulate(np.where(usable, np.arange(usable.shape[1]), usable.argmax(1)[:, None]), 1)
        filled = filled[np.arange(len(filled))[:, None], source]
    steps = np.diff(filled, axis=1)
    return np.where(missing[:, 1:] & missing[:, :-1], np.nan, steps) if missing.any() else steps


def prominent_lines(steps: Array) -> tuple[Array, Array]:
    """How far each line stands out as a whole, and in a stretch: 2 × pictures × lines, above 1 where it is suspect.

    Also, for each picture, the standard deviation of its whole lines' heights.
    """
    count, lines, length = len(steps), steps.shape[1] + 1, steps.shape[2]

    def prominence(medians: Array) -> Array:
        """… × lines: the height above its baseline of the profile that the median steps between lines add up to."""
        unusual = _above_median(np.moveaxis(np.nan_to_num(medians), 1, -1))  # a slope would shift the baseline
        return _above_median(np.cumsum(np.insert(unusual, 0, 0, -1), -1))

    def typical(medians: Array) -> Array:
        """The standard deviation of a line's height, from the lower quartile of second differences: stripes miss it."""
        bends = np.sort(np.abs(np.diff(medians, axis=1)).reshape(count, -1))
        quartile = np.take_along_axis(bends, np.isfinite(bends).sum(1, keepdims=True) // 4, 1)[:, 0]
        return np.nan_to_num(quartile) / (QUARTILE * math.sqrt(6))

    parts = min(PARTS, length // SHORTEST)
    whole = median(steps)[..., None]
    roughness = typical(whole)
    heights = np.zeros((2, count, lines))
    heights[0] = np.abs(prominence(whole)[:, 0]) / np.maximum(SUSPECT * roughness, FAINTEST)[:, None]
    if parts > 1:
        stretches = medians_of_parts(steps, parts)
        least = np.maximum((SUSPECT + PARTIAL) * typical(stretches), FAINTEST)
        heights[1] = np.abs(prominence(stretches)).max(1) / least[:, None]
    return heights, roughness


def _above_median(values: Array) -> Array:
    padded = np.pad(values, [(0, 0), (0, 0), (AROUND, AROUND)], "reflect")
    return values - np.sort(sliding_window_view(padded, 2 * AROUND + 1, -1))[..., AROUND]


def grains(values: Array) -> Array:
    """Each picture's white noise, from its diagonal differences (Donoho and Johnstone, 1994); infinite if unknown."""
    steps = (values[:, 1::4] - values[:, :-1:4]).reshape(len(values), -1)
    return np.nan_to_num(spread(steps[:, 1::2] - steps[:, :-1:2]) / 2, nan=np.inf)


def fit_ridges(own: Array, scene: Array, bends: Array, witness: Array, roughness: Array, grain: Array) -> Ridges:
    """Fit lines × entries, `own`, to the `scene` that is expected there.

    `bends` are the second differences across the lines on either side, and `witness` is the scene on further lines.
    `roughness` and `grain` are those of each line's picture.
    """
    length = own.shape[1]
    whole_excess = own - scene
    start, stop = _stretch(whole_excess)
    partial, own = stop - start < length, np.where(within(start, stop, length), own, np.nan)
    excess, known = own - scene, np.isfinite(own)
    offset, samples = median(excess), np.maximum(known.sum(1), 1)
    bright = (np.abs(witness) >= 0.8 * np.mean(np.abs(witness), 1, keepdims=True)) & (scene != 0)
    gain = np.nan_to_num(median(own / np.where(bright, scene, np.nan)), nan=1).clip(*GAINS)
    scaled = (gain[:, None] - 1) * middle(own / gain[:, None], scene, witness)  # no one of them may bring in its noise
    rests = np.stack([excess - offset[:, None], excess - scaled])
    losses = np.sum(np.abs(rests), -1, where=known)
    scales = (gain > GAINS[0]) & (gain < GAINS[1]) & (losses[1] < losses[0] * (1 - 2 / samples))
    rest = np.where(scales[:, None], rests[1], rests[0])
    size = np.where(scales, np.sum(scaled, 1, where=known) / samples, offset)
    scatter = np.maximum(spread(rest), 1e-6)
    chance = MEDIAN_ERROR * scatter / np.sqrt(samples)

    # The scene's own lines wander, and their neighbours bend with them. Pieces of the stretch show by how much.
    bounds = start[:, None] + (stop - start)[:, None] * np.arange(PIECES + 1) // PIECES
    at = bounds[:, :-1, None] + np.arange(-(-length // PIECES))
    at = np.where(at < bounds[:, 1:, None], at, length) + (length + 1) * np.arange(len(own))[:, None, None]
    series = np.pad([rest, *bends], [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
    pieces = np.nan_to_num(median(series.reshape(3, -1).take(at, 1)))
    wander = spread(pieces[0]) / math.sqrt(PIECES)
    white = np.nan_to_num(spread(np.diff(rest)) / math.sqrt(2), nan=np.inf).clip(0, np.minimum(scatter, 1.5 * grain))
    noise = MEDIAN_ERROR * white / np.sqrt(samples) * np.array([[1], [2], [2]])  # what a flat scene would give
    usual = (np.abs(median(pieces)) - 2 * noise).max(0)
    restless = np.sqrt(np.maximum(np.mean(pieces**2, -1) - 2 * PIECES * noise**2, 0)).max(0)
    fading = np.where(scales, 0, _fading(whole_excess, start, stop, size) - 2 * white) / 2
    least = np.maximum(np.maximum(fading, usual), chance / 1.5)
    strict = np.maximum(least, restless * np.where(partial, PARTIAL_BENDS, scales))

    score = np.abs(size) / np.maximum(np.maximum(chance, wander), roughness) - PARTIAL * partial
    score[~(np.abs(size) > FAINTEST) | (samples < FEWEST_SAMPLES)] = 0
    gain, offset = np.where(scales, gain, 1), np.where(scales, 0, offset)
    return Ridges(start, stop, gain, offset, size, scatter, score, np.abs(size) / least, np.abs(size) / strict)


def _fading(excess: Array, start: Array, stop: Array, size: Array) -> Array:
    """By how much the step at either end of a stretch falls short of its size. A stripe begins at once."""
    count, length = excess.shape
    at = np.clip(np.stack([start, stop])[..., None] + np.arange(-END, END), 0, length - 1)
    sides = median(excess[np.arange(count)[:, None], at].reshape(2, count, 2, END))
    steps = np.sign(size) * np.diff(sides)[..., 0] * [[1], [-1]]
    return np.max(np.nan_to_num(np.abs(size) - steps) * [start > 0, stop < length], 0)


def _stretch(excess: Array) -> tuple[Array, Array]:
    """Where each line's `excess` is raised or lowered: all along, unless a stretch of it fits clearly better.

    The ends maximise Σ (|x| − |x − h|), the gain in a Laplace likelihood from a step of height h.
    """
    count, length = excess.shape
    parts = min(PARTS, length // SHORTEST)
    if parts < 2:
        return np.zeros(count, int), np.full(count, length)
    heights = np.nan_to_num(medians_of_parts(excess, parts))
    height, rows = heights[np.arange(count), np.abs(heights).argmax(1)], np.arange(count)
    for _ in range(2):
        gains = np.nan_to_num(np.abs(excess) - np.abs(excess - height[:, None]))
        total = np.cumsum(np.insert(gains, 0, 0, 1), 1)
        stop = (total - np.minimum.accumulate(total, 1)).argmax(1)
        start = np.where(np.arange(length + 1) <= stop[:, None], total, np.inf).argmin(1)
        inside = within(start, stop, length)
        height = np.nan_to_num(median(np.where(inside, excess, np.nan)))
    level = median(excess)[:, None]
    whole = np.nansum(np.abs(excess) - np.abs(excess - level), 1)
    scatter = spread(excess - height[:, None] * inside)
    better = total[rows, stop] - total[rows, start] - whole > np.maximum(4 * scatter, 3 * np.abs(height))
    partial = better & (stop - start >= max(SHORTEST, length / (2 * PARTS)))
    return np.where(partial, start, 0), np.where(partial, stop, length)


def texture_slope(own: Array, expected: Array, witness: Array, weight: Array, scatter: Array) -> tuple[Array, Array]:
    """The slope of each line's samples on their interpolation, and its standard error.

    Noise in `expected` would flatten a least-squares slope, so `witness`, from other lines, is the instrument.
    """

    def centred(each: Array) -> Array:
        each = np.where(weight, each, 0).astype(np.float64)
        return weight * (each - each.sum(1, keepdims=True) / np.maximum(weight.sum(1, keepdims=True), 1))

    witness = centred(witness)
    common = np.maximum(np.vecdot(centred(expected), witness), 1e-12 * scatter**2)
    doubt = scatter * np.sqrt(np.vecdot(witness, witness) + 1e-6 * scatter**2) / common
    return np.clip(np.vecdot(centred(own), witness) / common, -10, 10), np.clip(doubt, 0.02, 1e3)
