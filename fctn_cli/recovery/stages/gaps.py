"""The stages that fill connected gaps, such as clouds, stripes and lost frames."""

from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.entrywise import entrywise
from fctn_cli.recovery.filling import fill_gaps
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.mask import depths, find_holes, slices_with_samples
from fctn_cli.recovery.pictures import seen_pixels
from fctn_cli.recovery.run import Run, Slices, index_of
from fctn_cli.recovery.validation.hiding import PASSING_SHARE

THIN = 1  # log₂ of the depth, in pixels, beyond which what no picture shows is taken for land
FEW_LINES = 0.1  # of the entries: lost lines that pass for random samples save time, and at twice this share diverge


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
    leaves_dead = PASSING_SHARE < share < 1 and never.mean() < 0.5 and np.median(depths(~never)[dead]) <= THIN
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
        shares = entrywise(np.greater, run.inner(np.isfinite(run.observed)), run.rejected).mean((-2, -1))
        problem = replace(run.problem(values, Likelihood(), slices), shares=shares[index_of(slices, run.values.shape)])
        if pixels is not None:
            problem, missing = replace(problem, wanted=pixels), missing & pixels
        recovery = fill_gaps(problem, run.method, run.monitor.within(name))
        run.accept(name, problem.in_own_units(recovery, values.dtype), missing, slices)
