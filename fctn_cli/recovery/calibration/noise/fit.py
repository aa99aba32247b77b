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

    def times(self, factor: float) -> "FittedNoise":
        """With its variance multiplied by `factor`."""
        return FittedNoise(self.model, math.sqrt(factor) * self.levels, math.sqrt(factor) * self.deviations)


def fit_noise(measured: Variances, name: str) -> FittedNoise | None:
    """The likeliest member of the family `name`, or with "auto" of any; None if that family cannot hold."""
    families = NOISE_MODELS.values() if name == "auto" else [NOISE_MODELS[name]]
    choices = [
        (model, pooled)
        for family in families
        for model in family.candidates(measured)
        for pooled in ((True,) if family.one_level else (True, False))
    ]
    if not choices:
        return None
    model, pooled = max(choices, key=lambda choice: _score(measured, *choice))
    counts, shape = measured.counts, model.shape(measured.means)
    squares, in_picture = _without_detail(measured, shape, pooled), counts.sum(1)
    usual = np.where(
        in_picture > 0, np.sum(counts * shape, 1) / np.maximum(in_picture, 1), np.average(shape, weights=counts)
    )
    return FittedNoise(model, np.sqrt(np.maximum(squares, QUIETEST**2 * squares.max())), np.sqrt(squares * usual))


def _squared_levels(ratios: Array, counts: Array, pooled: bool) -> Array:
    """Each picture's mean of its cells' `ratios`; or the mean of all, if they are `pooled` or it has no samples."""
    sums, in_picture = np.nansum(counts * ratios, 1), counts.sum(1)
    return np.where(pooled | (in_picture == 0), max(sums.sum() / counts.sum(), 1e-60), sums / np.maximum(in_picture, 1))


def _score(measured: Variances, model: Gaussian, pooled: bool) -> float:
    """The log likelihood, less the price of the parameters."""
    counts, shape, total = measured.counts, model.shape(measured.means), measured.counts.sum()
    squares = _squared_levels(measured.variances / shape, counts, pooled)
    expected = np.maximum(squares, 1e-12 * squares.mean())[:, None] * shape
    likelihood = -np.sum(counts * (np.log(expected) + measured.variances / expected)) / 2
    parameters = model.parameters + (1 if pooled else len(counts))
    richer = (type(model) is not Gaussian) + model.parameters + (not pooled)
    return float(likelihood - parameters * math.log(total) / 2 - richer * MARGIN * total)


def _without_detail(measured: Variances, shape: Array, pooled: bool) -> Array:
    """Each picture's squared level. Fine detail that no other picture shares would pass for noise, but is uneven.

    So a cell counts for little more than the usual one, and so does a picture whose cells differ widely, as those of an
    unweighted diffusion scan do.
    """
    variances = np.where(measured.counts > 0, measured.variances, np.nan)
    ratios = variances / shape
    usual = median(ratios.reshape(1 if pooled else len(ratios), -1))[:, None]
    squares = _squared_levels(np.minimum(ratios, np.where(usual > 0, BUSY * usual, np.inf)), measured.counts, pooled)
    dark, bright = (median(half) for half in np.array_split(variances, 2, 1))
    return np.where(bright > BUSY**2 * dark, np.minimum(squares, BUSY**2 * np.median(squares)), squares)
