"""Recovery of connected gaps, such as clouds, stripes and lost frames.

Observed pixels are hidden under shifted copies of the real gaps, and the estimators are judged on those. The mix that
does best is then computed again from all the samples.
"""

import math
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.mask import depths
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.pictures import seen_pixels
from fctn_cli.recovery.priors.gaps.interpolation import across_pictures
from fctn_cli.recovery.priors.table import ESTIMATORS
from fctn_cli.recovery.priors.task import Task
from fctn_cli.recovery.problem import Method, Problem, Recovery, Samples
from fctn_cli.recovery.validation.hiding import PASSING_SHARE, gap_shaped
from fctn_cli.recovery.validation.judge import select
from fctn_cli.recovery.validation.uncertainty import Uncertainty

THIN = 1  # log₂ of the depth, in pixels, beyond which what no picture shows is taken for land
MOST_JUDGES = 200_000  # more of the hidden entries would only slow the scoring


def fill_gaps(problem: Problem, method: Method, monitor: Monitor) -> Recovery:
    """Dead pixels and lines, which no picture shows, need other estimators than the gaps among them, and go last."""
    missing = np.isnan(problem.observed)
    never = ~seen_pixels(~missing)
    dead = never if problem.wanted is None else never & problem.wanted
    share = np.count_nonzero(missing & dead) / (np.count_nonzero(missing & (dead | ~never)) or 1)
    if not PASSING_SHARE < share < 1 or np.median(depths(~never)[dead]) > THIN:
        return _fill(problem, method, monitor)
    first = _fill(replace(problem, wanted=~never), method, monitor)
    last = _fill(replace(problem, observed=np.where(never, np.nan, first.values)), method, monitor.within("dead"))
    errors = first.held_out_error, last.held_out_error
    return Recovery(
        last.values,
        held_out_error=None if None in errors else float(np.sqrt(np.square(np.array(errors)) @ (1 - share, share))),
        history=first.history + last.history,
        findings=first.findings | {"dead pixels": last.findings},
        error=None if first.error is None or last.error is None else np.where(never, last.error, first.error),
    )


def _fill(problem: Problem, method: Method, monitor: Monitor) -> Recovery:
    observed, journal = problem.observed, monitor.journal
    known = np.isfinite(observed)
    if problem.wanted is not None and known[..., problem.wanted].all():  # all that is missing will be left so
        values = np.where(known, observed, np.nanmean(observed))
        return Recovery(values, error=~known * np.nanstd(observed) if method.wants_error else None)
    with journal.stage("holding out"):
        held = gap_shaped(observed, np.random.default_rng(method.seed), problem.wanted)
        trained = known.copy()
        trained.ravel()[held.index] = False
        held = held.among(
            np.unique(np.linspace(0, len(held.index), MOST_JUDGES, endpoint=False).astype(int))[: len(held.index)]
        )

    def task(seen: Array, monitor: Monitor) -> Task:
        weight = seen.astype(np.float32)
        values = np.where(seen, observed, 0)
        level = _level(values, weight, problem)
        values -= level * weight
        judges = held.less(level, observed.shape)
        return Task(problem, method, monitor, "gaps", Samples(values, weight), judges, level=level)

    trial = task(trained, monitor.within("trial"))
    chosen = select(ESTIMATORS, trial)
    with journal.stage("error model"):
        uncertainty = Uncertainty(trial, chosen)
    del trial, trained
    final = task(known, monitor)
    estimate, unrefined = chosen.refit(final)
    with journal.stage("error in the gaps"):
        held_out_error = uncertainty.in_gaps(final, unrefined, chosen.residuals())
        error = uncertainty.map(final, unrefined, chosen.residuals()) if method.wants_error else None
    values = np.where(known, observed, estimate + final.level)
    return Recovery(values, None, held_out_error, history=chosen.history, findings=chosen.findings, error=error)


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
