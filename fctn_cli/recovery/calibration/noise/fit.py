"""Fits the noise models to measured variances, and chooses among them."""

import math
from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.medians import median
from fctn_cli.recovery.measurement.noise_models import NOISE_MODELS, Gaussian, Variances

# Texture leaks into the measured noise, most where the scene is bright. So a richer model must gain this many nats for
# each sample, beyond what the Bayesian information criterion asks. Levels that differ by 5% gain 0.0025.
MARGIN = 0.003
BUSY = 2  # times the usual variance: a cell counts toward the level with no more
QUIETEST = 1 / 30  # of the loudest picture's level: no picture is magnified more by whitening


class FittedNoise(NamedTuple):
    model: Gaussian
    levels: Array  # one for each picture
    deviations: Array  # the noise's root mean square in each picture
    score: float  # the log likelihood, less the price of the parameters


def fit_noise(measured: Variances, name: str) -> FittedNoise | None:
    """The likeliest member of the family `name`, or with "auto" of any; None if that family cannot hold."""
    families = NOISE_MODELS.values() if name == "auto" else [NOISE_MODELS[name]]
    fits = (
        _fit(model, measured, pooled)
        for family in families
        for model in family.candidates(measured)
        for pooled in ((True,) if family.one_level else (True, False))
    )
    return max(fits, key=lambda fit: fit.score, default=None)


def _fit(model: Gaussian, measured: Variances, pooled: bool) -> FittedNoise:
    counts, shape = measured.counts, model.shape(measured.means)
    total, in_picture, sums = counts.sum(), counts.sum(1), np.sum(counts * measured.variances / shape, 1)
    common = max(sums.sum() / total, 1e-60)
    squares = np.where(pooled | (in_picture == 0), common, sums / np.maximum(in_picture, 1))
    floored = np.maximum(squares, 1e-12 * common)
    likelihood = -(np.sum(counts * np.log(floored[:, None] * shape)) + np.sum(sums / floored)) / 2
    parameters = model.parameters + (1 if pooled else len(counts))
    richer = (type(model) is not Gaussian) + model.parameters + (not pooled)
    score = likelihood - parameters * math.log(total) / 2 - richer * MARGIN * total
    usual = np.where(
        in_picture > 0, np.sum(counts * shape, 1) / np.maximum(in_picture, 1), np.average(shape, weights=counts)
    )
    squares = _without_detail(measured, shape, pooled)
    return FittedNoise(
        model, np.sqrt(np.maximum(squares, QUIETEST**2 * squares.max())), np.sqrt(squares * usual), score
    )


def _without_detail(measured: Variances, shape: Array, pooled: bool) -> Array:
    """Each picture's squared level. Fine detail that no other picture shares would pass for noise, but is uneven.

    So a cell counts for little more than the usual one, and so does a picture whose cells differ widely, as those of an
    unweighted diffusion scan do.
    """
    counts, in_picture = measured.counts, measured.counts.sum(1)
    variances = np.where(counts > 0, measured.variances, np.nan)
    ratios = variances / shape
    usual = median(ratios.reshape(1 if pooled else len(ratios), -1))[:, None]
    sums = np.nansum(counts * np.minimum(ratios, np.where(usual > 0, BUSY * usual, np.inf)), 1)
    squares = np.where(
        pooled | (in_picture == 0), max(sums.sum() / counts.sum(), 1e-60), sums / np.maximum(in_picture, 1)
    )
    dark, bright = (median(half) for half in np.array_split(variances, 2, 1))
    return np.where(bright > BUSY**2 * dark, np.minimum(squares, BUSY**2 * np.median(squares)), squares)
