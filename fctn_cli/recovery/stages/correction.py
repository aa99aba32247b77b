"""The step around a block's recovery: undo the faulty lines, make the noise white, recover, and transform back."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.outliers.rarity import CLEAR, RARE, in_busy_places
from fctn_cli.recovery.measurement.noise_models import Poisson
from fctn_cli.recovery.measurement.sensor import Sensor, mended
from fctn_cli.recovery.problem import Context, Damage, Recovery

DARK = 12  # photons: where fewer are expected, a count of zero is no outlier


def through_sensor(observed: Array, damage: Damage, context: Context, restore: Callable[..., Recovery]) -> Recovery:
    """Restore `observed`, rows × columns × the rest, by a `restore` that knows only white noise and lone outliers."""
    sensor, context = context.sensor, replace(context, sensor=None)
    assert sensor
    values = mended(observed, sensor.lines, sensor.span)
    if not np.isfinite(values).any():
        values = observed
    if sensor.transforms:
        recovery = _stabilised(values, damage, context, sensor, restore)
    else:
        recovery = restore(values, damage if sensor.noisy.any() else replace(damage, sigma=0.0), context=context)
    lost = ~np.isfinite(values).any((0, 1))
    if sensor.transforms and lost.any():  # nothing measured their levels, so they are filled in the data's own units
        filled = restore(np.where(lost, np.nan, recovery.values), Damage(), context=context)
        error = None if recovery.error is None or filled.error is None else np.where(lost, filled.error, recovery.error)
        recovery = replace(recovery, values=filled.values, error=error)
    faulty = np.isfinite(observed) & (values != observed)
    return replace(recovery, outliers=faulty if recovery.outliers is None else recovery.outliers | faulty)


def _stabilised(
    values: Array, damage: Damage, context: Context, sensor: Sensor, restore: Callable[..., Recovery]
) -> Recovery:
    model, levels = sensor.noise, sensor.levels.astype(values.dtype)
    white = replace(damage, noise=model.name, sigma=1.0 if sensor.exact else None, band_scale=levels)
    recovery = restore(model.stabilised(values, levels), white, context=replace(context, limits=None))
    result = model.restored(recovery.values, levels)
    slope = model.restored(recovery.values + 0.5, levels) - model.restored(recovery.values - 0.5, levels)
    if context.limits:
        result = result.clip(0 if context.limits[0] >= 0 else -np.inf, context.limits[1])
    outliers, quiet = recovery.outliers, ~sensor.noisy & np.isfinite(values)
    if outliers is not None and np.sum(outliers & quiet) < RARE * quiet.sum():  # as where no picture is noisy
        outliers = outliers & (~quiet | _beyond_doubt(outliers & quiet, values - result, result, sensor.span))
    if outliers is not None and isinstance(model, Poisson):
        counts, expected = ((each - model.origin) / levels**2 for each in (values, result))
        outliers = outliers & (quiet | ~((counts < 0.5) & (counts > -DARK) & (expected < DARK)))
    kept = quiet if outliers is None else quiet & ~outliers
    return replace(
        recovery.in_units(float(np.sqrt(np.mean(slope**2, dtype=np.float64)))),
        values=np.where(kept, values, result),
        outliers=outliers,
        error=None if recovery.error is None else np.where(kept, 0, recovery.error * slope),
    )


def _beyond_doubt(suspects: Array, errors: Array, result: Array, span: float) -> Array:
    """The `suspects` that are far off, and are not glints on the scene's edges."""
    gross = suspects & (np.abs(errors) > CLEAR * span)
    slopes = sum(np.abs(np.diff(result, axis=axis, append=result.take([-1], axis))) for axis in (0, 1))
    busy = in_busy_places(*(np.moveaxis(each, (0, 1), (-2, -1)) for each in (gross, np.asarray(slopes))))
    return gross & (~busy.reshape(*busy.shape, *[1] * (result.ndim - 2)) | (np.abs(errors) > span))
