"""Finds pixels that are bad in all their pictures at once.

The spectral model would learn such a tube as a feature of the scene, so each is judged by its neighbours alone.
"""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.outliers.rarity import CLEAR
from fctn_cli.recovery.measurement.outliers import OutlierMixture, plausible
from fctn_cli.recovery.pictures import blur_matrix
from fctn_cli.recovery.priors.spectral.levels import Levels, picture_means, scale_factors
from fctn_cli.tensor.transforms import transform

STEPS = 10
ALIKE = 0.05  # of the range: how closely a real pixel follows a neighbour; wider spares more edges and more bad tubes
NEAR = 3  # pixels over which the usual residual is measured
TIMES, STEEP = 2, 8  # in that residual: the tolerance in calm places, and the height of a likely edge
EDGY = 0.2  # the prior share of pixels that follow one neighbour rather than the mean of all
FLAT = 0.3  # a tube is stuck if its values vary by less than this share of the variance of its residuals
REACH = 0.7  # of the distance between samples: a wider neighbourhood is steadier, and blurs edges
UNEVEN = 0.05  # the ratio of bad tubes in the calm half to those in the busy half, below which the latter are real
RARE = 0.01  # clean pictures seem to have up to this share of bad tubes
COMPANY = 0.2  # an extreme value is scenery if it is this much commoner among its neighbours than usual


def find_bad_tubes(observed: Array, step: float) -> Array:
    """The samples at pixels that their neighbours contradict."""
    known = np.isfinite(observed)
    values, weight = np.where(known, observed, 0), plausible(observed).astype(np.float32)
    mixture, width = OutlierMixture(observed, tubes=True, step=step), REACH / math.sqrt(known.mean())
    scenery = _clipped_regions(observed, known.astype(np.float32), 2 * width)
    ordinary = (
        known & (observed > np.nanmin(observed)) & (observed < np.nanmax(observed))
    )  # dead pixels resemble each other
    for _ in range(STEPS):
        level = picture_means(values, weight)
        prediction = np.where(scenery, values - level, _neighbours_mean(values - level, weight, width))
        scale = Levels(level, scale_factors(values - level - prediction, weight)).scale
        weight = mixture.chances(prediction / scale, level, scale, noise=0)
        residual = values - level - prediction
        stuck = _spread(values, known) < FLAT * _spread(residual, known)
        weight = np.maximum(weight, ordinary & ~stuck & _like_a_neighbour(residual, prediction, known, weight))
    bad = known & (weight < 0.5)
    # Bad tubes are as common in smooth areas as in textured ones. Suspects in the textured half alone are edges.
    others = tuple(range(observed.ndim - 2))
    slopes = sum(np.diff(prediction, axis=axis, append=prediction.take([-1], axis)) ** 2 for axis in (-2, -1))
    busyness = _neighbours_mean(np.mean(slopes, others), np.ones(observed.shape[-2:], np.float32), 2 * width)
    calm = busyness <= np.median(busyness)
    if np.sum(bad & calm) < UNEVEN * np.sum(bad & ~calm):
        bad &= calm
    if bad.sum() < RARE * known.sum():
        errors = np.where(known, values - level - prediction, 0) ** 2
        bad &= errors.sum(others) > CLEAR**2 * (known.sum(others) + 1)
    return bad if bad.sum() < known.sum() else np.zeros_like(bad)


def _spread(values: Array, known: Array) -> Array:
    """The sum of squares of each tube's samples about their mean."""
    others, values = tuple(range(known.ndim - 2)), np.where(known, values, 0)
    return np.square(values).sum(others) - values.sum(others) ** 2 / np.maximum(known.sum(others), 1)


def _like_a_neighbour(residual: Array, prediction: Array, known: Array, weight: Array) -> Array:
    """The pixels that are better explained as sharing a neighbour's brightness than as random values.

    `weight` is each sample's chance of being good. Rejected neighbours count too.
    Otherwise an edge or a small object, once doubted, would be eaten away for good.
    """
    others, (rows, columns) = tuple(range(known.ndim - 2)), known.shape[-2:]
    residual = np.where(known, residual, 0)
    count, total, squares = (each.sum(others, dtype=np.float32) for each in (known, residual, residual**2))
    expected, rejected = prediction.mean(others), 1 - weight.sum() / known.sum()
    trusted = weight.sum(others) + 1e-9
    usual = np.sqrt(_neighbours_mean((weight * residual**2).sum(others) / trusted, trusted, NEAR) + 1e-8)
    tolerance = np.minimum(TIMES * usual, ALIKE) ** 2
    reach = 1 if np.mean(count > 0) > 0.6 else 2
    brightness = np.pad(
        np.where(count > 0, expected + total / np.maximum(count, 1), np.nan), reach, constant_values=np.nan
    )
    likelihood, neighbours = np.zeros((rows, columns)), np.zeros((rows, columns))
    for down, across in np.ndindex(2 * reach + 1, 2 * reach + 1):
        if (down, across) != (reach, reach):
            offset = brightness[down : down + rows, across : across + columns] - expected
            misfit = np.maximum(squares - 2 * offset * total + count * offset**2, 0)
            logs = (
                -count / 2 * np.log(2 * np.pi * tolerance) - misfit / (2 * tolerance) - (offset / (STEEP * usual)) ** 2
            )
            likelihood += np.nan_to_num(np.exp(np.minimum(logs, 50)))
            neighbours += np.isfinite(offset)
    return EDGY * (1 - rejected) * likelihood > rejected * np.maximum(neighbours, 1)


def _neighbours_mean(values: Array, weight: Array, width: float) -> Array:
    """A Gaussian mean within each picture, leaving out the entry itself."""
    rows, columns = (blur_matrix(length, width) for length in values.shape[-2:])
    own = np.outer(np.diag(rows), np.diag(columns))
    sums, counts = (transform(each, [rows, columns]) - own * each for each in (weight * values, weight))
    return sums / (np.maximum(counts, 0) + 1e-3 * weight.mean() + 1e-9)


def _clipped_regions(observed: Array, weight: Array, width: float) -> Array:
    """The samples in a black background or a saturated patch."""
    regions = np.zeros(observed.shape, bool)
    for extreme in (observed == np.nanmin(observed), observed == np.nanmax(observed)):
        shares = _neighbours_mean(extreme.astype(np.float32), weight, width)
        usual = float(np.mean(shares[~extreme])) if not extreme.all() else 0.0
        regions |= extreme & (shares > COMPANY + usual)
    return regions
