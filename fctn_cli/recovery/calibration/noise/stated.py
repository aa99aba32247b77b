"""The sensor of a cube whose noise level the user has stated."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array, Grid, Mapped, Region, slabs
from fctn_cli.errors import InputError
from fctn_cli.recovery.calibration.medians import median
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.noise_models import Gaussian, Rician
from fctn_cli.recovery.measurement.sensor import Sensor
from fctn_cli.recovery.monitor import Journal

Learner = Callable[[Grid, tuple[float, float], Array, Likelihood, float, Journal], Sensor]

USUAL = 1.5  # times its picture's level: a noisier entry would look like an outlier, and is not probed
WIDEST = 100  # times its picture's level, or that share of it: beyond, an entry is as good as missing or as exact
DISAGREEMENT = 2  # the factor between the stated and the measured noise that is worth a warning


def with_stated_level(
    stated: Grid,
    learn: Learner,
    observed: Grid,
    limits: tuple[float, float],
    seen: Array,
    likelihood: Likelihood,
    unit: float,
    journal: Journal,
) -> Sensor:
    """`learn` the lines, the outliers and the spectrum, and take the noise's standard deviation as `stated`.

    That is in the data's units, and NaN where it is not known.
    """
    levels, even = _picture_levels(stated)

    def relative(values: Array, region: Region) -> Array:
        return np.nan_to_num(values / levels[region[2:]], nan=1).clip(1 / WIDEST, WIDEST).astype(np.float32)

    unevenness = Mapped(stated, relative)
    usual = Mapped(observed, lambda values, region: np.where(unevenness[region] > USUAL, np.nan, values))
    model = Rician() if likelihood.noise == Rician.name else Gaussian()
    sensor = learn(observed if even else usual, limits, seen, replace(likelihood, noise=model.name), unit, journal)
    ratio = float(np.median(unit * sensor.deviations / levels))
    if sensor.exact and not 1 / DISAGREEMENT < ratio < DISAGREEMENT:
        journal.warnings.append(
            f"The noise in the data measures {ratio:.2g} times what --noise-level says, which was used all the same. "
            "Check that it is a standard deviation, in the data's units."
        )
    journal.options_read.append("noise_level")
    journal.figures |= {"noise_model": model.name, "band_noise": levels.ravel().tolist()}
    return replace(
        sensor,
        noise=model,
        levels=levels / unit,
        deviations=levels / unit,
        noisy=np.ones(levels.shape, bool),
        exact=True,
        unevenness=None if even else unevenness,
    )


def _picture_levels(stated: Grid) -> tuple[Array, bool]:
    """Each picture's level, as the least of its slabs' lower quartiles; and whether all its entries have that level."""
    levels, least, most = (np.full(stated.shape[2:], np.nan) for _ in range(3))
    for region in slabs(stated.shape):
        values, at = np.asarray(stated[region], np.float64), region[2:]
        pixels = np.moveaxis(values.reshape(-1, *values.shape[2:]), 0, -1)
        least[at], most[at] = (
            np.fmin(least[at], np.fmin.reduce(pixels, -1)),
            np.fmax(most[at], np.fmax.reduce(pixels, -1)),
        )
        positive = np.where(pixels > 0, pixels, np.nan)
        levels[at] = np.fmin(levels[at], median(np.where(positive <= median(positive)[..., None], positive, np.nan)))
    if (least < 0).any() or not np.isfinite(levels).any():
        raise InputError("--noise-level is a standard deviation. It must be positive somewhere, and negative nowhere.")
    return np.where(np.isfinite(levels), levels, np.median(levels[np.isfinite(levels)])), not (least < most).any()
