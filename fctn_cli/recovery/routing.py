"""The default method: tells scattered samples from connected gaps, and sends each to its own recovery."""

import math
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.outliers import dither as plain
from fctn_cli.recovery.calibration.outliers.tubes import find_bad_tubes
from fctn_cli.recovery.measurement.mask import depths, find_holes, long_runs, mirrored, persistence, slices_with_samples
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.problem import EFFORTS, Damage, Method, Problem, Recovery, State
from fctn_cli.recovery.stages.gaps import fill_gaps
from fctn_cli.recovery.stages.scattered import recover_scattered

FEW_LINES = 0.1  # of the entries: lost lines that pass for random samples save time, and at twice this share diverge


def recover(problem: Problem, method: Method, monitor: Monitor) -> Recovery:
    observed, damage = problem.observed, problem.damage
    if damage.outliers and plain.has_two_levels(observed, damage.step):
        monitor.journal.warnings.append(plain.WARNING)
        return recover(replace(problem, damage=replace(damage, outliers=None)), method, monitor)
    if damage.outliers == "tube":
        with monitor.journal.stage("bad tubes"):
            bad = find_bad_tubes(observed, damage.step)
        rest = replace(problem, observed=np.where(bad, np.nan, observed), damage=replace(damage, outliers=None))
        return replace(recover(rest, method, monitor), outliers=bad)
    known = np.isfinite(observed)
    if known.all() and not damage.noisy:
        return Recovery(observed, error=np.zeros_like(observed) if method.wants_error else None)
    holes = find_holes(known)
    if not holes.any() or (damage.sigma and _lines_of_some_pictures(known)):
        return recover_scattered(problem, method, monitor)

    # First all that lies around the holes, then the holes from that.
    if lost := _lost_slices(known):
        around = _recover_kept_slices(problem, *lost, method, monitor.within("kept slices"))
    elif (damage.noisy and (damage.outliers or damage.sigma != 0)) or not (holes | known).all():
        around = recover_scattered(_without_wide_holes(problem, holes, method, monitor), method, monitor)
        around.values[holes] = np.nan
        around.outliers = None if around.outliers is None else around.outliers & known
    else:
        return fill_gaps(problem, method, monitor)
    filled = fill_gaps(replace(problem, observed=around.values, damage=Damage()), method, monitor.within("holes"))
    in_holes, error = np.isnan(around.values), filled.error
    if around.error is not None and error is not None:  # the holes were filled from values that err themselves
        error = np.where(in_holes, np.sqrt(error**2 + np.mean(around.error[~in_holes] ** 2)), around.error)
    return replace(
        around,
        values=filled.values,
        error=error,
        held_out_error=_combined(around, filled, in_holes.sum() / np.count_nonzero(~known)),
        history=around.history + filled.history,
        findings=around.findings | {"holes": filled.findings},
    )


def _without_wide_holes(problem: Problem, holes: Array, method: Method, monitor: Monitor) -> Problem:
    """Put false samples into wide holes, in which message passing would diverge. Pinholes it can bear.

    They are a quick fill plus the mirrored residuals of the surroundings, and so have the same noise, outliers and
    sampling rate. The mirrored surroundings alone, which serve for that quick pass, would leak into other pictures.
    """
    observed, wide = problem.observed, long_runs(holes)
    if not wide.any() or min(persistence(~holes, axis) for axis in (-2, -1)) <= 0.5:
        return problem
    quick = Method(effort=EFFORTS["fast"], seed=method.seed)

    def rough() -> State:
        around = recover_scattered(replace(problem, observed=mirrored(observed, wide)), quick, Monitor())
        trusted = np.isfinite(observed) & (True if around.outliers is None else ~around.outliers)
        holed = np.where(wide, np.nan, np.where(trusted, observed, around.values))
        filled = fill_gaps(replace(problem, observed=holed, damage=Damage(), wanted=None), quick, Monitor()).values
        return {"false": filled + mirrored(observed - around.values, wide)}

    with monitor.journal.stage("first fill of the holes"):
        false = monitor.once("first fill", rough)["false"].clip(np.nanmin(observed), np.nanmax(observed))
    return replace(problem, observed=np.where(wide, false, observed))


def _lines_of_some_pictures(known: Array) -> bool:
    """Whether gaps are few and thin, and most pictures show their pixels. Noise then steadies message passing."""
    shown = known.mean(tuple(range(known.ndim - 2)))
    return bool(shown.mean() > 1 - FEW_LINES and shown.min() > 0.5 and depths(known).max() <= 1)


def _recover_kept_slices(problem: Problem, axis: int, kept: Array, method: Method, monitor: Monitor) -> Recovery:
    """Recover the slices along `axis` that have samples, and leave the others missing."""
    axes = tuple(each.part(kept) if place == axis else each for place, each in enumerate(problem.axes))
    found = recover(replace(problem, observed=problem.observed.compress(kept, axis), axes=axes), method, monitor)
    return replace(
        found,
        values=_spread(found.values, axis, kept, np.nan),
        outliers=None if found.outliers is None else _spread(found.outliers, axis, kept, False),
        error=None if found.error is None else _spread(found.error, axis, kept, np.nan),
    )


def _lost_slices(known: Array) -> tuple[int, Array] | None:
    """The first non-spatial axis with wholly missing slices, and which of its slices remain."""
    for axis in range(known.ndim - 2):
        kept = slices_with_samples(known, axis)
        if not kept.all():
            return axis, kept
    return None


def _spread(array: Array, axis: int, kept: Array, blank: float | bool) -> Array:
    whole = np.full((*array.shape[:axis], len(kept), *array.shape[axis + 1 :]), blank, array.dtype)
    np.moveaxis(whole, axis, 0)[kept] = np.moveaxis(array, axis, 0)
    return whole


def _combined(around: Recovery, filled: Recovery, share_in_holes: float) -> float | None:
    """The holes were judged against estimates, so their error comes on top of the estimates' own."""
    if around.held_out_error is None or filled.held_out_error is None:
        return filled.held_out_error if around.held_out_error is None else around.held_out_error
    return math.sqrt(around.held_out_error**2 + share_in_holes * filled.held_out_error**2)
