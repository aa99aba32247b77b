"""The stages that fill connected gaps, such as clouds, stripes and lost frames.

Observed pixels are hidden under shifted copies of the real gaps, and the priors are judged on those. The mix that
does best is then computed again from all the samples.
"""

import math
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.mask import depths, find_holes, slices_with_samples
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.pictures import seen_pixels
from fctn_cli.recovery.priors.gaps.interpolation import across_pictures
from fctn_cli.recovery.priors.table import PRIORS
from fctn_cli.recovery.priors.task import Task
from fctn_cli.recovery.problem import Method, Problem, Recovery, Samples
from fctn_cli.recovery.run import Run, Slices, index_of
from fctn_cli.recovery.validation.hiding import PASSING_SHARE, gap_shaped
from fctn_cli.recovery.validation.judge import select
from fctn_cli.recovery.validation.uncertainty import Uncertainty

THIN = 1  # log₂ of the depth, in pixels, beyond which what no picture shows is taken for land
FEW_LINES = 0.1  # of the entries: lost lines that pass for random samples save time, and at twice this share diverge
MOST_JUDGES = 200_000  # more of the hidden entries would only slow the scoring


def find_gaps(run: Run) -> None:
    """Set lost slices aside, and tell the connected gaps in the others from entries that are missing at random."""
    known, sensor = np.isfinite(run.values), run.measurement.sensor
    holes = find_holes(known)
    if holes.any():
        kept = {axis: slices_with_samples(known, axis) for axis in range(known.ndim - 2)}
        run.slices = {axis: each for axis, each in kept.items() if not each.all()}
    if run.slices:
        known = known[index_of(run.slices, known.shape)]
        holes = find_holes(known)
    if holes.any() and not (sensor and sensor.transforms and sensor.exact and _lines_of_some_pictures(known)):
        run.holes = holes


def fill_passing_gaps(run: Run) -> None:
    """The gaps within pictures. Dead pixels and lines, which no picture shows, need other priors and are left."""
    missing = np.isnan(run.values[index_of(run.slices, run.values.shape)])
    if not missing.any():
        return
    never = ~seen_pixels(~missing)
    dead = never if run.wanted is None else never & run.wanted
    share = np.count_nonzero(missing & dead) / (np.count_nonzero(missing & (dead | ~never)) or 1)
    leaves_dead = PASSING_SHARE < share < 1 and np.median(depths(~never)[dead]) <= THIN
    _fill_slices(run, "holes", run.slices, ~never if leaves_dead else None)


def fill_dead_pixels(run: Run) -> None:
    _fill_slices(run, "dead pixels", run.slices)


def fill_lost_slices(run: Run) -> None:
    """Whole dates, frames or bands, along one axis at a time."""
    while run.slices:
        axis = run.slices.popitem()[0]
        _fill_slices(run, f"lost slices along axis {run.origin[axis]}", run.slices)


def _lines_of_some_pictures(known: Array) -> bool:
    """Whether gaps are few and thin, and most pictures show their pixels. Noise then steadies message passing."""
    shown = known.mean(tuple(range(known.ndim - 2)))
    return bool(shown.mean() > 1 - FEW_LINES and shown.min() > 0.5 and depths(known).max() <= 1)


def _fill_slices(run: Run, name: str, slices: Slices, pixels: Array | None = None) -> None:
    """Fill what is missing from those `slices`, at all `pixels` by default."""
    values = run.values[index_of(slices, run.values.shape)]
    missing = np.isnan(values)
    if missing.any():
        problem = run.problem(values, Likelihood(), slices)
        if pixels is not None:
            problem, missing = replace(problem, wanted=pixels), missing & pixels
        recovery = fill_gaps(problem, run.method, run.monitor.within(name))
        run.accept(name, problem.in_own_units(recovery, values.dtype), missing, slices)


def fill_gaps(problem: Problem, method: Method, monitor: Monitor) -> Recovery:
    """Fill all that is missing from exact samples."""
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
        return Task(problem, method, monitor, "gaps", Samples(values, seen), judges, level=level)

    trial = task(trained, monitor.within("trial"))
    chosen = select(PRIORS, trial)
    with journal.stage("error model"):
        uncertainty = Uncertainty(trial, chosen)
    del trial, trained
    final = task(known, monitor)
    estimate, unrefined = chosen.refit(final)
    with journal.stage("error in the gaps"):
        residuals = chosen.residuals(final)
        held_out_error = uncertainty.in_gaps(final, unrefined, residuals)
        error = uncertainty.map(final, unrefined, residuals) if method.wants_error else None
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
