"""From an estimate of samples whose noise was made even, back to the measurement's own scale."""

from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.outliers.rarity import CLEAR, RARE, in_busy_places
from fctn_cli.recovery.measurement.sensor import Sensor
from fctn_cli.recovery.pictures import blurred
from fctn_cli.recovery.problem import Recovery

CLASS_WIDTH, MOST_CLASSES = 1.0, 64  # of like brightness, in standard deviations of the noise
CAUTION = 10  # samples in a class, at which half of its bias is taken for real


def unstabilised(
    recovery: Recovery, values: Array, sensor: Sensor, levels: Array, noisy: Array
) -> tuple[Recovery, Array]:
    """The recovery of `values`, given that of their stabilised form; and the entries that it may change.

    `levels` and `noisy` are the sensor's, laid out like `values`.
    """
    model = sensor.noise
    result, slope = model.restored(recovery.values, levels), model.slope(recovery.values, levels)
    if model.skewed_about_the_scene:
        trusted = np.isfinite(values) if recovery.outliers is None else np.isfinite(values) & ~recovery.outliers
        result = result + slope * _bias(recovery.values, values - result, slope, trusted)
    outliers, quiet = recovery.outliers, ~noisy & np.isfinite(values)
    if outliers is not None and np.sum(outliers & quiet) < RARE * quiet.sum():  # as where no picture is noisy
        outliers = outliers & (~quiet | _beyond_doubt(outliers & quiet, values - result, result, sensor.span))
    return replace(
        recovery.in_units(float(np.sqrt(np.mean(slope**2, dtype=np.float64)))),
        values=result,
        outliers=outliers,
        error=None if recovery.error is None else recovery.error * slope,
    ), ~quiet if outliers is None else ~quiet | outliers


def _bias(stabilised: Array, residuals: Array, slope: Array, trusted: Array) -> Array:
    """What to add to the `stabilised` estimate, so that at each brightness the result has the mean of its samples.

    The inverse transform does that for noise that follows its model exactly, which that of a photomultiplier does not.
    """
    if not trusted.any():
        return np.zeros_like(stabilised)
    brightness = blurred(stabilised, 1)  # a sample's own noise must not choose its class
    place = (brightness - brightness.min()) / max(CLASS_WIDTH, np.ptp(brightness) / MOST_CLASSES)
    # The shift is linear between the bounds of the classes, and each bound answers for the samples on both its sides.
    below, slopes = place.astype(np.intp), np.where(trusted, slope, 0).ravel()
    above_share, count = (place - below).ravel(), below.max() + 2

    def sums(values: Array, offset: int = 0) -> Array:
        return np.bincount(below.ravel() + offset, values, count)

    def near(values: Array) -> Array:
        return sums(values * (1 - above_share)) + sums(values * above_share, 1)

    shared, total = sums(slopes * above_share * (1 - above_share)), near(slopes)
    coupling = np.diag(shared[:-1], 1) + np.diag(shared[:-1], -1)
    caution = CAUTION * (total + 1e-30) / (near(trusted.ravel()) + 1e-9)
    system = np.diag(total - coupling.sum(1) + caution) + coupling
    shifts = np.linalg.solve(system, near(np.where(trusted, residuals, 0).ravel()))
    return np.interp(place, np.arange(count), shifts).astype(stabilised.dtype)


def _beyond_doubt(suspects: Array, errors: Array, result: Array, span: float) -> Array:
    """The `suspects` that are far off, and are not glints on the scene's edges."""
    gross = suspects & (np.abs(errors) > CLEAR * span)
    slopes = sum(np.abs(np.diff(result, axis=axis, append=result.take([-1], axis))) for axis in (-2, -1))
    return gross & (~in_busy_places(gross, np.asarray(slopes)) | (np.abs(errors) > span))
