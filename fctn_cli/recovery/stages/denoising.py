"""The stage that removes dense noise which calibration has measured, where nearly every entry has a sample.

It needs no spectral fit, and takes noise of any spectrum. Where samples are sparse or often wild, `scattered` removes
white noise itself; under any other noise it fills and cleans the noisy samples, and this stage follows.
"""

import math
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.outliers.spikes import find_spikes
from fctn_cli.recovery.measurement.blur import Blur
from fctn_cli.recovery.measurement.outliers import plausible
from fctn_cli.recovery.pictures import blurred
from fctn_cli.recovery.priors.baseline import local_mean
from fctn_cli.recovery.priors.denoising.components import first_estimate
from fctn_cli.recovery.priors.denoising.rows import DENSE_ROWS
from fctn_cli.recovery.priors.groups import rows as groups
from fctn_cli.recovery.priors.task import Task
from fctn_cli.recovery.problem import Recovery, Samples
from fctn_cli.recovery.run import Run, index_of
from fctn_cli.recovery.stages.scattered import leaves_noise, without_wide_holes
from fctn_cli.recovery.stages.stabilising import unstabilised
from fctn_cli.recovery.validation.fresh_noise import FreshNoise
from fctn_cli.recovery.validation.hiding import HeldOut
from fctn_cli.recovery.validation.judge import select


def reject_spikes(run: Run) -> None:
    """Where outliers are too rare for a mixture to learn them."""
    sensor = run.measurement.sensor
    if sensor and sensor.transforms and sensor.clean and sensor.noisy.all() and run.likelihood.outliers != "tube":
        with run.monitor.journal.stage("spikes"):
            values = sensor.noise.stabilised(run.values, run.per_picture(sensor.levels))
            deviation = 1.0 if sensor.unevenness is None else run.inner(sensor.unevenness[()])
            run.reject(find_spikes(values, deviation) | ~plausible(values))


def remove_noise(run: Run) -> None:
    sensor, index = run.measurement.sensor, index_of(run.slices, run.values.shape)
    if not (sensor and leaves_noise(run)) or isinstance(run.measurement.operator, Blur):  # whose own solve denoises
        return
    values, levels = run.values[index], run.per_picture(sensor.levels)[index]
    likelihood = replace(run.likelihood, outliers=None, noise=sensor.noise.name, sigma=1.0, band_scale=levels)
    problem = run.problem(sensor.noise.stabilised(values, levels), likelihood, run.slices)
    real = np.isfinite(problem.observed)
    sigma = sensor.noise.evened_deviation(values, levels) / problem.unit
    observed = without_wide_holes(problem, run.holes, run.method, run.monitor).observed
    unevenness = None if sensor.unevenness is None else run.inner(sensor.unevenness[()])[index]
    even, base, scale = _evened(observed, sigma, unevenness)
    samples, nothing = (
        Samples(even, np.ones(even.shape, bool), sigma**2),
        HeldOut(np.empty(0, int), np.empty(0), np.empty(0)),
    )
    task = Task(problem, run.method, run.monitor, "noise", samples, nothing, spectrum=sensor.spectrum)

    judges = FreshNoise(task, real)
    chosen = select(DENSE_ROWS + (groups.ROWS if sensor.spectrum.is_white else ()), judges.trial)
    estimate, error = chosen.refit(task)[0], None
    if run.method.wants_error:
        with run.monitor.journal.stage("error model"):
            error = judges.standard_errors(chosen, estimate) * scale
    found = Recovery(
        base + scale * estimate,
        held_out_error=chosen.held_out_error and judges.without_fresh_noise(chosen.held_out_error),
        noise=sigma,
        history=[row | {"held_out_error": judges.without_fresh_noise(row["held_out_error"])} for row in chosen.history],
        findings=chosen.findings,
        error=error,
    )
    noisy = run.inner(sensor.noisy)[index]
    found, changed = unstabilised(problem.in_own_units(found, values.dtype), values, sensor, levels, noisy)
    if run.error is not None:  # the errors of the entries that were filled before included the noise
        run.error[index] *= ~changed
    run.accept("samples", found, changed & ~run.holes, run.slices)


def own_up_to_noise_left_in(run: Run) -> None:
    """A sample that was kept as it is errs by its noise."""
    if (sensor := run.measurement.sensor) and run.error is not None:
        np.copyto(run.error, run.per_picture(sensor.deviations), where=(run.error == 0) & np.isfinite(run.values))


def _evened(observed: Array, sigma: float, unevenness: Array | None) -> tuple[Array, Array | float, Array | float]:
    """Values without NaN whose noise is about `sigma` everywhere; and the base and the scale that undo that.

    `unevenness` is each entry's noise, in units of `sigma`. The part of it that is smooth and common to the pictures is
    divided out. Entries that are noisier still, or missing, are drawn toward what the others predict.
    """
    known = np.isfinite(observed)
    if unevenness is None and known.all():
        return observed, 0.0, 1.0
    values = np.where(known, observed, 0)
    values = np.where(known, values, local_mean(values, known.astype(np.float32)))
    base: Array | float = 0.0
    scale: Array | float = 1.0
    precision: Array = known.astype(np.float32)
    if unevenness is not None:
        usual = np.quantile(unevenness.reshape(-1, *values.shape[-2:]), 0.5, 0, method="lower")
        base, scale = blurred(values, 1, 2, 4, 8), blurred(usual**-2, 1, 2) ** -0.5
        values, precision = (values - base) / scale, precision * (scale / unevenness) ** 2
    # Smooth first as the worst entries need, and then ever less. A missing entry starts from its neighbours' mean.
    filled, worst = values, max(float(np.min(precision, initial=1, where=known)) ** -0.5, 2)
    for level in 2.0 ** np.arange(math.ceil(math.log2(worst)), -1, -1):
        estimate = float(level * sigma) * first_estimate(filled / float(level * sigma))
        filled = estimate + np.minimum(precision * float(max(level / 2, 1)) ** 2, 1) * (values - estimate)
    return filled, base, scale
