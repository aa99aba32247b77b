"""The door to this package: takes an array in any units, rows × columns × the rest, and returns it restored."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import Axis
from fctn_cli.recovery.calibration.regions import find_regions
from fctn_cli.recovery.logarithms import from_logarithms
from fctn_cli.recovery.measurement.outliers import plausible
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.priors.fctn.paper import recover_paper
from fctn_cli.recovery.problem import Context, Damage, Method, Problem, Recovery
from fctn_cli.recovery.routing import recover
from fctn_cli.recovery.stages.correction import through_sensor

BOUNDED = 0.005  # the share of samples at the least or greatest value that makes it a bound


def restore(
    observed: Array, damage: Damage, method: Method, monitor: Monitor, context: Context | None = None
) -> Recovery:
    """Restore `observed`, which is floating-point, with NaN where missing, and has at least one sample."""
    context = context or Context()
    if context.logarithmic:
        limits = context.limits and (math.log(context.limits[0]), math.log(context.limits[1]))
        inner = replace(context, logarithmic=False, limits=limits)
        return from_logarithms(restore(np.log(observed), damage, method, monitor, inner), observed, context.limits)
    if context.dates:
        with monitor.journal.stage("passing regions"):
            passing = find_regions(observed, context.dates)
        rest = np.where(passing, np.nan, observed)
        recovery = restore(rest, damage, method, monitor, replace(context, dates=None))
        return replace(recovery, outliers=passing if recovery.outliers is None else passing | recovery.outliers)
    if context.sensor:
        return through_sensor(observed, damage, context, partial(restore, method=method, monitor=monitor))
    known = np.isfinite(observed)
    samples = observed[plausible(observed) if damage.outliers else known]
    low, high = float(samples.min()), float(samples.max())
    if low == high:
        return Recovery(np.full_like(observed, low), known & (observed != low) if damage.outliers else None)
    unit = high - low
    if context.limits and len(samples) == np.count_nonzero(known):
        unit = context.limits[1] - context.limits[0]
    # Many samples at one end, as in a black background, show that nothing lies beyond it. So do a quantizer's levels.
    bounded = [bool(damage.step) or np.mean(samples == end) > BOUNDED + 2 / len(samples) for end in (low, high)]
    del samples

    scaled = replace(damage, step=damage.step / unit, sigma=damage.sigma and damage.sigma / unit)
    problem = _standard_problem((observed - low) / unit, scaled, context)
    if problem.guide:
        level = ((problem.guide.level - low) / unit).astype(np.float32)
        problem = replace(problem, guide=replace(problem.guide, level=level))
    monitor.journal.options_read += ["seed", "outliers"] if damage.outliers else ["seed"]
    recovery = (recover_paper if method.paper else recover)(problem, method, monitor)

    def outer(array: Array) -> Array:
        return np.ascontiguousarray(np.moveaxis(array, (-2, -1), (0, 1))).reshape(observed.shape)

    values = outer(recovery.values).astype(observed.dtype, copy=False) * unit + low
    floor = 0 if (context.limits or (low,))[0] >= 0 else -np.inf  # data that is never negative stays so
    np.clip(values, low if bounded[0] else floor, high if bounded[1] else np.inf, out=values)
    # A sample that was kept must come back to the last bit, which the round trip through float32 would not give.
    np.copyto(values, observed, where=outer(recovery.values == problem.observed) if damage.noisy else known)
    return replace(
        recovery.in_units(unit),
        values=values,
        outliers=None if recovery.outliers is None else outer(recovery.outliers),
        error=None if recovery.error is None else outer(recovery.error).astype(observed.dtype, copy=False) * unit,
    )


def _standard_problem(values: Array, damage: Damage, context: Context) -> Problem:
    """Drop the axes of length 1, and move the first two that remain, which are the picture, to the end."""
    kept = [axis for axis, length in enumerate(values.shape) if length > 1]
    if len(kept) < 2:
        kept = [values.shape.index(1), *kept]
    origin = (*kept[2:], *kept[:2])
    inner = np.moveaxis(values.reshape([values.shape[axis] for axis in kept]), (0, 1), (-2, -1))
    inner = np.ascontiguousarray(inner.clip(-1e6, 1e6) if damage.outliers else inner, np.float32)
    axes = context.axes or (Axis("row"), Axis("column"), *[Axis()] * (values.ndim - 2))
    wanted = context.wanted if kept[:2] == [0, 1] else None
    return Problem(
        inner, damage, tuple(axes[axis] for axis in origin), origin, wanted, next(iter(context.guides.values()), None)
    )
