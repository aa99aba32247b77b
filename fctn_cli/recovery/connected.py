"""Recovery of connected gaps, such as clouds, stripes and lost frames.

Observed pixels are hidden under shifted copies of the real gaps, and the estimators are judged on those. The mix that
does best is then computed again from all the samples.
"""

from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.estimators import ESTIMATORS
from fctn_cli.recovery.gaps.interpolation import across_pictures
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.problem import Method, Problem, Recovery, Samples
from fctn_cli.recovery.selection.candidates import Task
from fctn_cli.recovery.selection.holdout import gap_shaped
from fctn_cli.recovery.selection.selector import select
from fctn_cli.recovery.spectral.levels import picture_means


def fill_gaps(problem: Problem, method: Method, monitor: Monitor) -> Recovery:
    observed = problem.observed
    known = np.isfinite(observed)
    held = gap_shaped(observed, np.random.default_rng(method.seed))
    trained = known.copy()
    trained.ravel()[held.index] = False

    def task(seen: Array, level: Array, monitor: Monitor) -> Task:
        centred = observed - level
        samples = Samples(np.nan_to_num(centred), seen.astype(np.float32))
        return Task(problem, method, monitor, "gaps", samples, replace(held, values=centred.ravel()[held.index]))

    chosen = select(ESTIMATORS, task(trained, _level(observed, trained), monitor.within("trial")))
    level = _level(observed, known)
    values = np.where(known, observed, chosen.refit(task(known, level, monitor)) + level)
    return Recovery(values, held_out_error=chosen.held_out_error, history=chosen.history, findings=chosen.findings)


def _level(observed: Array, known: Array) -> Array:
    """Each picture's offset from the scene that all share, which does not depend on the part of it that shows."""
    values, weight, others = np.where(known, observed, 0), known.astype(np.float32), tuple(range(observed.ndim - 2))
    level, pixel_weight = picture_means(values, weight), weight.sum(others) + 1e-9
    for _ in range(4):
        scene = (weight * (values - level)).sum(others) / pixel_weight
        level = picture_means(values - scene, weight)
    return across_pictures(np.where(known.any((-2, -1), keepdims=True), level, np.nan))
