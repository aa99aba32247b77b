"""Fits a line's response to the scene, gain·scene + offset, and measures how well that explains the line.

Arrays are lines × entries, in shares of the data's range.
"""

import math
from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.lines.faults import within
from fctn_cli.recovery.calibration.lines.profiles import PARTS, SHORTEST, parts_of
from fctn_cli.recovery.calibration.medians import median, medians_of_parts, middle, spread

FEWEST_SAMPLES = 10
TINY = 1e-6  # about the rounding of float32
WILD = 3.0  # standard deviations, beyond which a sample is an outlier and a gain differs from 1
MEDIAN_ERROR = 1.25  # the standard error of a median, over that of a mean
BEND_NOISE = 1.5  # white noise in a bend, over that in a line's difference from the mean of its neighbours


class Surroundings(NamedTuple):
    """What the lines beside a line say of it."""

    scene: Array  # their linear interpolation
    bends: Array  # 2 × lines × entries: the second differences across them, on either side
    witness: Array  # the mean of the next lines out, whose noise is independent of that in `scene`


class Response(NamedTuple):
    """For each line, the response that fits it best, from entry `start` to `stop`."""

    start: Array
    stop: Array
    gain: Array
    offset: Array
    size: Array  # the root mean square of the change that it makes
    error: Array  # the standard error of `size`
    unexplained: Array  # the root mean square, over pieces of the stretch, of what it leaves and of the bends beside it
    slope: Array  # of the line on the scene: 1 under an offset, and 0 where an object hides the scene
    slope_error: Array
    loss: Array  # the sum of the absolute residuals along the whole line


def fit_response(own: Array, around: Surroundings, ends: tuple[float, float]) -> Response:
    """`own` holds the lines' samples. Those at or beyond `ends` may have been clipped."""
    scene, excess = around.scene, own - around.scene
    start, stop = _stretch(excess)
    whole = _fit(own, around, ends, np.zeros_like(start), np.full_like(stop, own.shape[1]))
    (at,) = np.nonzero(stop - start < own.shape[1])
    if len(at):
        part = _fit(
            own[at], Surroundings(scene[at], around.bends[:, at], around.witness[at]), ends, start[at], stop[at]
        )
        better = part.loss < whole.loss[at]
        for field, values in zip(whole, part, strict=True):
            field[at[better]] = values[better]
    return whole


def _fit(own: Array, around: Surroundings, ends: tuple[float, float], start: Array, stop: Array) -> Response:
    scene, known = around.scene, within(start, stop, own.shape[1]) & np.isfinite(own)
    samples = np.maximum(known.sum(1), 1)
    excess = np.where(known & (ends[0] < own) & (own < ends[1]), own - scene, np.nan)
    offset = np.nan_to_num(median(excess))
    rest = excess - offset[:, None]
    for _ in range(2):  # the first inliers are those of an offset alone, which lean toward a gain of 1
        slope, slope_error = _slope(excess, around, rest)
        rest = excess - slope[:, None] * scene
        intercept = np.nan_to_num(median(rest))
        rest -= intercept[:, None]
    scales = np.abs(slope) > WILD * slope_error
    gain, offset = np.where(scales, 1 + slope, np.float32(1)), np.where(scales, intercept, offset)

    # No one line may bring its noise into the change, which would then seem to explain that noise.
    level = middle((own - offset[:, None]) / np.maximum(gain, 0.3)[:, None], scene, around.witness)
    change = np.where(known, (gain[:, None] * level + offset[:, None]).clip(*ends) - level.clip(*ends), np.nan)
    rest = own - scene - change
    pieces = np.nan_to_num(_pieces(np.stack([change, rest, *around.bends / BEND_NOISE]), start, stop))
    size = np.sqrt(np.mean(pieces[0] ** 2, -1)) * (samples >= FEWEST_SAMPLES)
    unexplained = np.sqrt(np.mean(pieces[1:] ** 2, (0, 2)))
    error = MEDIAN_ERROR * np.nan_to_num(spread(rest)) / np.sqrt(samples)
    loss = np.nansum(np.abs(np.where(known, rest, own - scene)), 1)
    return Response(start, stop, gain, offset, size, error, np.maximum(unexplained, TINY), 1 + slope, slope_error, loss)


def _slope(excess: Array, around: Surroundings, rest: Array) -> tuple[Array, Array]:
    """The slope of `excess` on the scene, and its standard error, from the samples whose `rest` is not wild.

    Noise in the scene would bias least squares, so the witness serves as an instrumental variable.
    """
    scatter = np.maximum(np.nan_to_num(spread(rest)), TINY)
    inliers = np.abs(rest) <= WILD * scatter[:, None]
    witness = np.where(inliers, around.witness, 0).astype(np.float64)
    witness = inliers * (witness - witness.sum(1, keepdims=True) / np.maximum(inliers.sum(1, keepdims=True), 1))
    common = np.maximum(np.vecdot(around.scene, witness), 1e-12 * scatter**2)
    error = scatter * np.sqrt(np.vecdot(witness, witness) + 1e-6 * scatter**2) / common
    slope = np.vecdot(np.where(inliers, excess, 0), witness) / common
    return np.clip(slope, -10, 10).astype(np.float32), np.clip(error, 0.005, 1e3)


def _pieces(series: Array, start: Array, stop: Array) -> Array:
    """… × lines × PARTS: the medians of even pieces of each line's stretch."""
    count, length = series.shape[-2:]
    bounds = start[:, None] + (stop - start)[:, None] * np.arange(PARTS + 1) // PARTS
    at = bounds[:, :-1, None] + np.arange(math.ceil((stop - start).max(initial=1) / PARTS))
    taken = series.reshape(len(series), -1).take(
        np.minimum(at, length - 1) + length * np.arange(count)[:, None, None], 1
    )
    return median(np.where(at < bounds[:, 1:, None], taken, np.nan))


def _stretch(excess: Array) -> tuple[Array, Array]:
    """Where each line's `excess` is raised or lowered: all along, unless a stretch of it fits clearly better.

    The ends maximise Σ (|x| − |x − h|), the gain in a Laplace likelihood from a step of height h.
    """
    count, length = excess.shape
    heights = np.nan_to_num(medians_of_parts(excess, parts_of(length)))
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
