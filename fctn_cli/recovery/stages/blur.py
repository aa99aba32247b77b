"""The stages that undo a blur and remove the noise. Between them, wide gaps are filled as in any data."""

import math
from collections.abc import Callable
from functools import partial
from itertools import islice

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.blur import Blur, Blurred
from fctn_cli.recovery.measurement.noise_models import Gaussian, Rician
from fctn_cli.recovery.pictures import blurred
from fctn_cli.recovery.priors.baseline import local_mean
from fctn_cli.recovery.problem import Recovery
from fctn_cli.recovery.run import Run
from fctn_cli.recovery.solvers.deconvolution import deconvolve
from fctn_cli.recovery.solvers.richardson_lucy import richardson_lucy
from fctn_cli.recovery.validation.blur import best_step, standard_errors

LEAST_NOISE = 5e-4  # of the range: no point spread function is known better than that
MISFIT = 1.2  # times the noise: a result that leaves more of the samples does not explain them
TOO_WIDE = (
    "The data is sharper than --psf allows, or noisier than was measured, so the result may ring. "
    "Check the function's width, and that it has the data's pixel size."
)


def fill_pinholes(run: Run) -> None:
    """A rough fill will do for a few lone entries, as it gets little weight."""
    if isinstance(run.measurement.operator, Blur) and not run.slices:
        known = np.isfinite(run.values)
        if (lone := ~known & ~run.holes).any():
            run.values[lone] = local_mean(np.where(known, run.values, 0), known.astype(np.float32))[lone]


def undo_blur(run: Run) -> None:
    blur, journal, effort = run.measurement.operator, run.monitor.journal, run.method.effort
    if not isinstance(blur, Blur):
        return
    journal.options_read.append("effort")
    (samples, low, unit), rng = _samples(run, blur), np.random.default_rng(run.method.seed)
    first = partial(deconvolve, work=effort.work, groups=bool(effort.groups))
    with journal.stage("trial"):
        steps = best_step(samples, lambda trial: richardson_lucy(trial, first(trial)), rng)

    def solved(samples: Blurred, advance: Callable[[float], None] = lambda done: None) -> Array:
        return next(islice(richardson_lucy(samples, first(samples, advance=advance)), steps, None))

    with journal.stage("deconvolution") as stage:
        scene = solved(samples, partial(run.monitor.advance, "deconvolution"))
        misfit, scene = math.sqrt(samples.misfit(scene)), scene[samples.blur.inside]
        stage["share"], stage["settings"] = 1.0, {"richardson_lucy_steps": steps, "misfit": round(misfit, 3)}
    journal.warnings += [TOO_WIDE] * (misfit > MISFIT)
    error = None
    if run.error is not None:
        with journal.stage("error model"):
            error = unit * standard_errors(samples, scene, solved, rng)
        error = np.hypot(error, np.where(samples.unsure > 0, run.error, 0))
        run.error[...] = 0  # the new errors include the samples' own
    noise = unit * math.sqrt(np.mean(np.square(samples.noise), dtype=np.float64))
    values = low + unit * scene.astype(run.values.dtype)
    found = Recovery(values.clip(0) if samples.least > -math.inf else values, noise=noise, error=error)
    run.accept("blur", found, np.ones(scene.shape, bool), {})


def _samples(run: Run, blur: Blur) -> tuple[Blurred, float, float]:
    """The samples as they came, with the estimates so far where there are none; and their offset and unit."""
    sensor, measurement = run.measurement.sensor, run.measurement
    given = measurement.scale.forward(run.inner(run.observed))
    real = np.isfinite(given) & ~run.rejected
    values = np.where(real, given, run.values)
    unit, smooth = (sensor.span if sensor else 0.0) or float(np.ptp(values)) or 1.0, blurred(values, 1, 2)
    psf = np.moveaxis(blur.psf.reshape([blur.psf.shape[axis] for axis in sorted(run.origin)]), (0, 1), (-2, -1))
    # Among sparse samples, only the fit that filled them has measured the noise.
    noise = np.full((1,) * values.ndim, max((each.noise for _, each in run.passes.values()), default=0.0))
    if sensor and sensor.deviations.any() and (sensor.exact or not noise.any()):
        blurred_axes = tuple(axis for axis, side in enumerate(psf.shape) if side > 1)  # along which one level holds
        model, noise = sensor.noise, np.sqrt(np.mean(run.per_picture(sensor.levels) ** 2, blurred_axes, keepdims=True))
        if isinstance(model, Rician):  # the only model whose samples' mean is not the scene
            values = values + real * (model.restored(model.stabilised(smooth, noise), noise) - smooth)
        if type(model) is not Gaussian:
            noise = noise * np.sqrt(blurred(model.shape(smooth), 2, 4))
        if sensor.unevenness is not None:
            noise = noise * run.inner(sensor.unevenness[()])
    low, filled = float(values.mean(dtype=np.float64)), np.zeros((), np.float32)
    if not real.all():
        doubt = (run.held_out_error or 0) ** 2 + blurred(np.square(values - smooth), 1)
        filled = (~real * (doubt / unit**2 + LEAST_NOISE**2)).astype(np.float32)
    roles = [axis.role for axis in run.axes[:-2]]
    stacks = [axis for axis, role in enumerate(roles) if psf.shape[axis] > 1 or role in ("depth", "time")]
    samples = Blurred(
        np.ascontiguousarray((values - low) / unit, np.float32),
        psf,
        np.maximum(noise / unit, LEAST_NOISE).astype(np.float32),
        filled,
        -low / unit if (measurement.limits or (values.min(),))[0] >= 0 else -math.inf,
        stacks[0] if stacks and run.method.effort.work > 1 else None,  # following patches doubles the time
    )
    return samples, low, unit
