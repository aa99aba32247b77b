"""Fills the gaps of exact samples.

Samples are hidden as the real gaps are, and the priors are judged on those. The mix that does best is then computed
again from all the samples.
"""

import math
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.priors.gaps.interpolation import across_pictures
from fctn_cli.recovery.priors.spectral.fit import without
from fctn_cli.recovery.priors.table import PRIORS
from fctn_cli.recovery.priors.task import Task
from fctn_cli.recovery.problem import Method, Problem, Recovery, Samples
from fctn_cli.recovery.validation.dates import whole_dates
from fctn_cli.recovery.validation.hiding import HeldOut, gap_shaped
from fctn_cli.recovery.validation.judge import select
from fctn_cli.recovery.validation.uncertainty import Uncertainty, some_gaps


def fill_gaps(problem: Problem, method: Method, monitor: Monitor) -> Recovery:
    observed, journal = problem.observed, monitor.journal
    known = np.isfinite(observed)
    if problem.wanted is not None and known[..., problem.wanted].all():  # all that is missing will be left so
        values = np.where(known, observed, np.nanmean(observed))
        return Recovery(values, error=~known * np.nanstd(observed) if method.wants_error else None)
    with journal.stage("holding out"):
        rng = np.random.default_rng(method.seed)
        held = whole_dates(problem, rng) or gap_shaped(observed, rng, problem.wanted)
    trial = trial_task(problem, method, monitor.within("trial"), held)
    chosen = select(PRIORS, trial)
    with journal.stage("error model"):
        uncertainty = Uncertainty(trial, chosen)
    del trial
    final = _task(problem, method, monitor, known, held)
    estimate, unrefined = chosen.refit(final)
    with journal.stage("error in the gaps"):
        residuals, gaps = chosen.residuals(final), some_gaps(final)
        held_out_error = uncertainty.at(gaps, final, unrefined, residuals)
        error = uncertainty.map(final, unrefined, residuals) if method.wants_error else None
    # A change of over twice the error can only add to it. The trial was then not like the real gaps.
    change = float(np.sqrt(np.mean((estimate.ravel()[gaps] - unrefined.ravel()[gaps]) ** 2)))
    if held_out_error and change > 2 * chosen.refinement * held_out_error:
        chosen.drop_refinement()
        estimate, held_out_error = unrefined, chosen.refinement * held_out_error
        error = None if error is None else chosen.refinement * error
    values = np.where(known, observed, estimate + final.level)
    return Recovery(values, None, held_out_error, history=chosen.history, findings=chosen.findings, error=error)


def trial_task(problem: Problem, method: Method, monitor: Monitor, held: HeldOut) -> Task:
    """The task of predicting the `held` samples from the others."""
    shape = problem.observed.shape
    judged = np.bincount(held.index // math.prod(shape[-2:]), minlength=math.prod(shape[:-2])) > 0
    known = without(np.isfinite(problem.observed), held.index)
    if held.pictures is not None:
        known[held.pictures] = False
    task = _task(problem, method, monitor, known, held)
    return replace(task, only=judged.reshape(shape[:-2]))


def _task(problem: Problem, method: Method, monitor: Monitor, known: Array, held: HeldOut) -> Task:
    samples = Samples(np.where(known, problem.observed, 0), known)
    level = _level(samples.values, samples.weight, problem)
    np.subtract(samples.values, level, out=samples.values, where=known)
    return Task(problem, method, monitor, "gaps", samples, held.less(level, known.shape), level=level)


def _level(values: Array, weight: Array, problem: Problem) -> Array:
    """Each picture's offset from the scene that all share, which does not depend on the part of it that shows.

    This fits value = level + scene by alternating least squares. `values` is 0 where `weight` is.
    """
    shape = (*values.shape[:-2], 1, 1)
    values, weight = (array.reshape(math.prod(shape), -1) for array in (values, weight))
    sums, counts, pixel_sums, pixel_counts = values.sum(1), weight.sum(1), values.sum(0), weight.sum(0)
    level = sums / np.maximum(counts, 1)
    for _ in range(4):
        scene = (pixel_sums - level @ weight) / np.maximum(pixel_counts, 1)
        level = (sums - weight @ scene) / np.maximum(counts, 1)
    return across_pictures(np.where(counts > 0, level, np.nan).reshape(shape), problem.axes)
