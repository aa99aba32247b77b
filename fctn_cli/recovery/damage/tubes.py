"""Finds pixels that are bad in all their pictures at once.

The spectral model would learn such a tube as a feature of the scene, so each is judged by its neighbours alone.
"""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.damage.blur import blur_matrix
from fctn_cli.recovery.damage.outliers import OutlierMixture, plausible
from fctn_cli.recovery.damage.rarity import CLEAR
from fctn_cli.recovery.spectral.levels import Levels, picture_means, scale_factors
from fctn_cli.tensor.transforms import transform

STEPS = 10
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
    for _ in range(STEPS):
        level = picture_means(values, weight)
        prediction = np.where(scenery, values - level, _neighbours_mean(values - level, weight, width))
        scale = Levels(level, scale_factors(values - level - prediction, weight)).scale
        weight = mixture.chances(prediction / scale, level, scale, noise=0)
    bad = known & (weight < 0.5)
    # Bad tubes strike calm and busy places alike. If only busy places seem struck, those are edges.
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
