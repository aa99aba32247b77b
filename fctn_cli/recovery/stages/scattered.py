"""The stage that removes noise and lone outliers, and fills the entries that are missing at random.

A Wiener filter is fitted to the whole array first, as it also measures each picture's level, the noise and the
outliers. The priors are judged on a few samples that it did not see, which are put back at the end.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.outliers import dither
from fctn_cli.recovery.calibration.outliers.rarity import rare_outliers
from fctn_cli.recovery.entrywise import entrywise
from fctn_cli.recovery.filling import fill_gaps
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.mask import long_runs, mirrored, persistence
from fctn_cli.recovery.measurement.model import Guide
from fctn_cli.recovery.measurement.outliers import plausible
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.priors.spectral.fit import SpectralFit, fit_whole, without
from fctn_cli.recovery.priors.table import PRIORS
from fctn_cli.recovery.priors.task import Task
from fctn_cli.recovery.problem import EFFORTS, Method, Problem, Recovery, Samples, State
from fctn_cli.recovery.run import Run, index_of
from fctn_cli.recovery.stages.stabilising import unstabilised
from fctn_cli.recovery.validation.hiding import HeldOut, scattered_positions
from fctn_cli.recovery.validation.judge import select
from fctn_cli.recovery.validation.uncertainty import Uncertainty

MISSED = 5  # standard deviations of the noise
FEW_MISSING = 0.02  # of the entries
MOST_OUTLIERS = 0.6  # of the samples
TOO_MANY = (
    "Most samples were rejected as outliers, so the result rests on few and may be far off. "
    "Look at --save-outliers, and compare with --preset paper."
)


def restore_samples(run: Run) -> None:
    index, sensor, likelihood = index_of(run.slices, run.values.shape), run.measurement.sensor, run.likelihood
    values = run.values[index]
    known = np.isfinite(values)
    if _needs_no_fit(run):
        return
    if likelihood.outliers == "tube":  # they are gone, and single entries are not doubted
        likelihood = replace(likelihood, outliers=None)
    if sensor and (not sensor.noisy.any() or leaves_noise(run)):
        sensor, likelihood = None, replace(likelihood, sigma=0.0)
    if (known | run.holes).all() and not (likelihood.outliers or (likelihood.noisy and likelihood.sigma != 0)):
        return
    if sensor and sensor.transforms:
        levels = run.per_picture(sensor.levels)[index]
        sigma, band_scale = 1.0 if sensor.exact else None, levels
        likelihood = replace(likelihood, noise=sensor.noise.name, sigma=sigma, band_scale=band_scale)
        problem = run.problem(sensor.noise.stabilised(values, levels), likelihood, run.slices)
    else:
        problem = run.problem(values, likelihood, run.slices, _range_of_the_cube(run, values))
    found = recover_scattered(without_wide_holes(problem, run.holes, run.method, run.monitor), run.method, run.monitor)
    changed = found.values != problem.observed
    found = problem.in_own_units(
        replace(found, outliers=None if found.outliers is None else found.outliers & known), values.dtype
    )
    if sensor and sensor.transforms:
        found, changed = unstabilised(found, values, sensor, levels, run.inner(sensor.noisy)[index])
    run.accept("samples", found, changed & ~run.holes, run.slices)


def leaves_noise(run: Run) -> bool:
    """Whether noise is left to the next stage, as a fit is not needed or would take it for white and even."""
    sensor = run.measurement.sensor
    if not (sensor and sensor.transforms and sensor.exact):
        return False
    return not sensor.spectrum.is_white or sensor.unevenness is not None or _needs_no_fit(run)


def _needs_no_fit(run: Run) -> bool:
    """Whether nothing is to be done but to remove the noise, and to fill a few entries along with that."""
    sensor, index = run.measurement.sensor, index_of(run.slices, run.values.shape)
    if not (sensor and sensor.exact and sensor.clean and sensor.noisy.all()):
        return False
    missing = entrywise(np.logical_or, run.inner(np.isnan(run.observed)), run.rejected)[index]
    return bool(np.count_nonzero(missing & ~run.holes) < FEW_MISSING * missing.size)


def _range_of_the_cube(run: Run, values: Array) -> float | None:
    """Shares of the range mean the same in all blocks, unless wild values have set it."""
    limits = run.measurement.limits
    if not limits or (run.likelihood.outliers and (np.isfinite(values) & ~plausible(values)).any()):
        return None
    return float(np.ptp(run.measurement.scale.forward(np.array(limits))))


def recover_scattered(problem: Problem, method: Method, monitor: Monitor) -> Recovery:
    """Restore samples that lie at random."""
    rng = np.random.default_rng
    index = scattered_positions(np.isfinite(problem.observed), rng(method.seed))
    fits, rejected = _whole_fits(problem, index, method, monitor), None
    if review := _review_outliers(problem, fits[0], index, method, monitor):
        del fits
        likelihood, rejected = review
        observed = np.where(rejected, np.nan, problem.observed)
        if np.isfinite(observed).all() and not likelihood.noisy:
            return _unchanged(observed, rejected, method)
        problem, monitor = replace(problem, observed=observed, likelihood=likelihood), monitor.within("trusted")
        index = scattered_positions(np.isfinite(observed), rng(method.seed))
        fits = _whole_fits(problem, index, method, monitor)
    observed, likelihood, whole = problem.observed, problem.likelihood, fits[0]
    known = np.isfinite(observed)
    if known.all() and not (likelihood.outliers or whole.noise):
        return _unchanged(observed, rejected, method)
    levels, values = whole.levels, np.where(known, observed, 0)
    standard = levels.remove(values)
    held = HeldOut(index, standard.ravel()[index], whole.chance.ravel()[index])
    samples = Samples(standard, without(known, index), whole.noise, whole.chance if likelihood.outliers else None)
    task = Task(problem, method, monitor, "scattered", samples, held, levels.scale, fits)
    chosen = select(PRIORS, task)
    estimate, rate = chosen.estimate, max(float(samples.weight.mean()), 1e-9)

    surprise = np.zeros_like(estimate)
    surprise.ravel()[index] = held.weight * held.residual(estimate)
    response = whole.response(surprise, rate)
    estimate = levels.apply(np.add(response, estimate, out=response), out=response)
    trust = whole.chance
    if likelihood.outliers and known.sum() * MOST_OUTLIERS < np.sum(known & (trust < 0.5)):
        monitor.journal.warnings.append(TOO_MANY)
    if likelihood.outliers and whole.noise and not likelihood.step:
        # A sample that is no outlier cannot be far beyond the noise, though the model may have missed what it shows.
        missed = (trust >= 0.5) & (np.abs(values - estimate) > MISSED * np.sqrt(whole.noise) * levels.scale)
        estimate = np.where(missed, values, estimate)
    if not whole.noise:
        if likelihood.outliers:  # what is not reported as one stays as it is
            trust = np.where(trust >= 0.5, 1, trust)
        entrywise(lambda w, x, y: w * x + (1 - w) * y, trust, values, estimate, out=estimate)
    return Recovery(
        estimate,
        outliers=known & (whole.chance < 0.5) if likelihood.outliers else rejected,
        held_out_error=chosen.held_out_error,
        noise=float(np.sqrt(whole.noise / np.mean(levels.scale**-2))),
        history=chosen.history,
        findings=chosen.findings,
        error=Uncertainty(task, chosen).map(task, chosen.estimate, trust=trust) if method.wants_error else None,
    )


def _unchanged(observed: Array, outliers: Array | None, method: Method) -> Recovery:
    return Recovery(observed, outliers, error=np.zeros_like(observed) if method.wants_error else None)


def _review_outliers(
    problem: Problem, whole: SpectralFit, held: Array, method: Method, monitor: Monitor
) -> tuple[Likelihood, Array] | None:
    """If the mixture with outliers is not worth keeping: the likelihood without it, and the samples to drop."""
    observed, likelihood = problem.observed, problem.likelihood
    known, trusting = np.isfinite(observed), replace(likelihood, outliers=None)
    if likelihood.outliers and likelihood.step:

        def prediction(fit: SpectralFit) -> Array:
            return fit.levels.apply(fit.prior)[known]

        def plain_prediction() -> Array:
            plain = replace(problem, likelihood=trusting)
            return prediction(_whole_fits(plain, held, method, monitor.within("plain"))[0])

        share = 1 - float(whole.chance[known].mean())
        if not dither.outliers_hold_up(observed[known], prediction(whole), share, plain_prediction):
            monitor.journal.warnings.append(dither.WARNING)
            return trusting, np.zeros_like(known)
        if share < dither.WORTH_DOUBTING:
            return trusting, known & (whole.chance < 0.5)
    if likelihood.outliers and not whole.noise:
        levels = whole.levels
        within_range = whole.prior.clip(*(levels.remove(end(observed)) for end in (np.nanmin, np.nanmax)))
        gross = rare_outliers(np.where(known, levels.remove(observed) - within_range, 0), whole.chance, levels.scale)
        return None if gross is None else (Likelihood(), gross)
    return None


def without_wide_holes(problem: Problem, holes: Array, method: Method, monitor: Monitor) -> Problem:
    """Put false samples into wide holes, in which message passing would diverge. Pinholes it can bear.

    They are a quick fill plus the mirrored residuals of the surroundings, and so have the same noise, outliers and
    sampling rate. The mirrored surroundings alone, which serve for that quick pass, would leak into other pictures.
    """
    if not holes.any():
        return problem
    observed, wide = problem.observed, long_runs(holes)
    if not wide.any() or min(persistence(~holes, axis) for axis in (-2, -1)) <= 0.5:
        return problem
    quick = Method(effort=EFFORTS["fast"], seed=method.seed)

    def rough() -> State:
        around = recover_scattered(replace(problem, observed=mirrored(observed, wide)), quick, Monitor())
        trusted = np.isfinite(observed) & (True if around.outliers is None else ~around.outliers)
        holed = np.where(wide, np.nan, np.where(trusted, observed, around.values))
        exact = replace(problem, observed=holed, likelihood=Likelihood(), wanted=None)
        return {"false": fill_gaps(exact, quick, Monitor()).values + mirrored(observed - around.values, wide)}

    with monitor.journal.stage("first fill of the holes"):
        false = monitor.once("first fill", rough)["false"].clip(np.nanmin(observed), np.nanmax(observed))
    return replace(problem, observed=np.where(wide, false, observed))


def _whole_fits(problem: Problem, held: Array, method: Method, monitor: Monitor) -> tuple[SpectralFit, ...]:
    """The array's own fit and, if it has a guide, the fit that starts from that. The better comes first."""
    observed, advance = problem.observed, partial(monitor.advance, "spectrum")

    def fit(key: str, guide: Guide | None) -> SpectralFit:
        compute = partial(fit_whole, observed, held, problem.likelihood, method.effort, guide, advance)
        return SpectralFit.from_state(monitor.once(key, lambda: compute().state()))

    with monitor.journal.stage("spectral fit"):
        fits = [fit("spectrum", None)]
        if problem.guide and problem.guide.level.shape[:-2] == observed.shape[:-2]:
            fits.insert(0, fit("guided spectrum", problem.guide))
    return tuple(sorted(fits, key=lambda each: each.errors[-1]))
