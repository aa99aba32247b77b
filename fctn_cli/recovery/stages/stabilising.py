"""From an estimate of samples whose noise was made even, back to the measurement's own scale."""

from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.outliers.rarity import CLEAR, RARE, in_busy_places
from fctn_cli.recovery.measurement.noise_models import Poisson
from fctn_cli.recovery.measurement.sensor import Sensor
from fctn_cli.recovery.problem import Recovery

DARK = 12  # photons: where fewer are expected, a count of zero is no outlier


def unstabilised(
    recovery: Recovery, values: Array, sensor: Sensor, levels: Array, noisy: Array
) -> tuple[Recovery, Array]:
    """The recovery of `values`, given that of their stabilised form; and the entries that it may change.

    `levels` and `noisy` are the sensor's, laid out like `values`.
    """
    model = sensor.noise
    result = model.restored(recovery.values, levels)
    slope = model.restored(recovery.values + 0.5, levels) - model.restored(recovery.values - 0.5, levels)
    outliers, quiet = recovery.outliers, ~noisy & np.isfinite(values)
    if outliers is not None and np.sum(outliers & quiet) < RARE * quiet.sum():  # as where no picture is noisy
        outliers = outliers & (~quiet | _beyond_doubt(outliers & quiet, values - result, result, sensor.span))
    if outliers is not None and isinstance(model, Poisson):
        counts, expected = ((each - model.origin) / levels**2 for each in (values, result))
        outliers = outliers & (quiet | ~((counts < 0.5) & (counts > -DARK) & (expected < DARK)))
    return replace(
        recovery.in_units(float(np.sqrt(np.mean(slope**2, dtype=np.float64)))),
        values=result,
        outliers=outliers,
        error=None if recovery.error is None else recovery.error * slope,
    ), ~quiet if outliers is None else ~quiet | outliers


def _beyond_doubt(suspects: Array, errors: Array, result: Array, span: float) -> Array:
    """The `suspects` that are far off, and are not glints on the scene's edges."""
    gross = suspects & (np.abs(errors) > CLEAR * span)
    slopes = sum(np.abs(np.diff(result, axis=axis, append=result.take([-1], axis))) for axis in (-2, -1))
    return gross & (~in_busy_places(gross, np.asarray(slopes)) | (np.abs(errors) > span))
