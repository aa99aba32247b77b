"""Recovery from samples that lie at random.

A Wiener filter is fitted to the whole array first, as it also measures each picture's level, the noise and the
outliers. The estimators are judged on a few samples that it did not see, which are put back at the end.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.outliers import dither as plain
from fctn_cli.recovery.calibration.outliers.rarity import rare_outliers
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.priors.spectral.fit import SpectralFit, fit_whole, without
from fctn_cli.recovery.priors.table import ESTIMATORS
from fctn_cli.recovery.priors.task import Task
from fctn_cli.recovery.problem import Damage, Guide, Method, Problem, Recovery, Samples
from fctn_cli.recovery.validation.hiding import HeldOut, scattered_positions
from fctn_cli.recovery.validation.judge import select
from fctn_cli.recovery.validation.uncertainty import Uncertainty

MISSED = 5  # standard deviations of the noise
MOST_OUTLIERS = 0.6  # of the samples
TOO_MANY = (
    "Most samples were rejected as outliers, so the result rests on few and may be far off. "
    "Look at --save-outliers, and compare with --preset paper."
)


def recover_scattered(problem: Problem, method: Method, monitor: Monitor) -> Recovery:
    observed, damage = problem.observed, problem.damage
    known = np.isfinite(observed)
    index = scattered_positions(known, np.random.default_rng(method.seed))
    fits = _whole_fits(problem, index, method, monitor)
    whole = fits[0]
    if damage.outliers and damage.step:
        share = 1 - float(whole.chance[known].mean())
        if not _outliers_hold_up(problem, whole, share, index, method, monitor):
            monitor.journal.warnings.append(plain.WARNING)
            del fits, whole
            return recover_scattered(_without_outliers(problem), method, monitor.within("plain"))
        if share < plain.WORTH_DOUBTING:
            rejected = known & (whole.chance < 0.5)
            del fits, whole
            return _without_samples(problem, rejected, method, monitor)
    if known.all() and not (damage.outliers or whole.noise):
        return _unchanged(observed, None, method)
    levels, values = whole.levels, np.where(known, observed, 0)
    standard, weight = levels.remove(values), without(whole.chance, index)
    if damage.outliers and not whole.noise:
        within_range = whole.prior.clip(*(levels.remove(end(observed)) for end in (np.nanmin, np.nanmax)))
        gross = rare_outliers(np.where(known, standard - within_range, 0), whole.chance, levels.scale)
        if gross is not None:
            del fits, whole, values, standard, weight, within_range
            if known.all() and not gross.any():
                return _unchanged(observed, gross, method)
            return _without_samples(replace(problem, damage=Damage()), gross, method, monitor)
    held = HeldOut(index, standard.ravel()[index], whole.chance.ravel()[index])
    samples = Samples(standard, weight, whole.noise, doubtful=bool(damage.outliers))
    task = Task(problem, method, monitor, "scattered", samples, held, levels.scale, fits)
    chosen = select(ESTIMATORS, task)
    estimate, rate = chosen.estimate, max(float(weight.mean()), 1e-9)

    surprise = np.zeros_like(estimate)
    surprise.ravel()[index] = held.weight * held.residual(estimate)
    estimate = levels.apply(estimate + whole.response(surprise, rate))
    trust = whole.chance
    if damage.outliers and known.sum() * MOST_OUTLIERS < np.sum(known & (trust < 0.5)):
        monitor.journal.warnings.append(TOO_MANY)
    if damage.outliers and whole.noise and not damage.step:
        # A sample that is no outlier cannot be far beyond the noise, though the model may have missed what it shows.
        missed = (trust >= 0.5) & (np.abs(values - estimate) > MISSED * np.sqrt(whole.noise) * levels.scale)
        estimate = np.where(missed, values, estimate)
    if not whole.noise:
        trust = np.where(trust >= 0.5, 1, trust)  # what is not reported as an outlier stays as it is
        estimate = trust * values + (1 - trust) * estimate
    return Recovery(
        estimate,
        outliers=known & (whole.chance < 0.5) if damage.outliers else None,
        held_out_error=chosen.held_out_error,
        noise=float(np.sqrt(whole.noise / np.mean(levels.scale**-2))),
        history=chosen.history,
        findings=chosen.findings,
        error=Uncertainty(task, chosen).map(task, chosen.estimate, trust=trust) if method.wants_error else None,
    )


def _unchanged(observed: Array, outliers: Array | None, method: Method) -> Recovery:
    return Recovery(observed, outliers, error=np.zeros_like(observed) if method.wants_error else None)


def _without_outliers(problem: Problem) -> Problem:
    return replace(problem, damage=replace(problem.damage, outliers=None))


def _without_samples(problem: Problem, rejected: Array, method: Method, monitor: Monitor) -> Recovery:
    """Take the `rejected` samples for gaps, and trust the others."""
    trusted = replace(_without_outliers(problem), observed=np.where(rejected, np.nan, problem.observed))
    return replace(recover_scattered(trusted, method, monitor.within("trusted")), outliers=rejected)


def _outliers_hold_up(
    problem: Problem, whole: SpectralFit, share: float, held: Array, method: Method, monitor: Monitor
) -> bool:
    known = np.isfinite(problem.observed)

    def prediction(fit: SpectralFit) -> Array:
        return fit.levels.apply(fit.prior)[known]

    def plain_prediction() -> Array:
        return prediction(_whole_fits(_without_outliers(problem), held, method, monitor.within("plain"))[0])

    return plain.outliers_hold_up(problem.observed[known], prediction(whole), share, plain_prediction)


def _whole_fits(problem: Problem, held: Array, method: Method, monitor: Monitor) -> tuple[SpectralFit, ...]:
    """The array's own fit and, if it has a guide, the fit that starts from that. The better comes first."""
    observed, advance = problem.observed, partial(monitor.advance, "spectrum")

    def fit(key: str, guide: Guide | None) -> SpectralFit:
        compute = partial(fit_whole, observed, held, problem.damage, method.effort, guide, advance)
        return SpectralFit.from_state(monitor.once(key, lambda: compute().state()))

    with monitor.journal.stage("spectral fit"):
        fits = [fit("spectrum", None)]
        if problem.guide and problem.guide.level.shape[:-2] == observed.shape[:-2]:
            fits.insert(0, fit("guided spectrum", problem.guide))
    return tuple(sorted(fits, key=lambda each: each.errors[-1]))
