"""The default method: sends each kind of damage to the model that suits it."""

import math
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.damage.holes import find_holes, mirrored, persistence, slices_with_samples
from fctn_cli.recovery.damage.tubes import find_bad_tubes
from fctn_cli.recovery.gaps.fill import fill_gaps
from fctn_cli.recovery.problem import Damage, Method, Monitor, Recovery
from fctn_cli.recovery.scattered import recover_scattered


def recover_tuned(observed: Array, damage: Damage, method: Method, monitor: Monitor) -> Recovery:
    if damage.outliers == "tube":
        bad = find_bad_tubes(observed, damage.step)
        recovery = recover_tuned(np.where(bad, np.nan, observed), replace(damage, outliers=None), method, monitor)
        return replace(recovery, outliers=bad)
    known = np.isfinite(observed)
    if known.all() and not damage.noisy:
        return Recovery(observed)
    holes = find_holes(known)
    if not holes.any():
        return recover_scattered(observed, damage, method, monitor)

    # First all that lies around the holes, then the holes from that.
    lost = _lost_slices(known)
    if lost:
        axis, kept = lost
        around = recover_tuned(observed.compress(kept, axis), damage, method, monitor.within("kept slices"))
        around.values = _spread(around.values, axis, kept, np.nan)
        around.outliers = None if around.outliers is None else _spread(around.outliers, axis, kept, False)
    elif damage.noisy or not (holes | known).all():
        # Message passing diverges in a hole among dense samples. Pinholes in every direction it can bear.
        wide = min(persistence(~holes, axis) for axis in (-2, -1)) > 0.5
        around = recover_scattered(mirrored(observed, holes) if wide else observed, damage, method, monitor)
        around.values[holes] = np.nan
        around.outliers = None if around.outliers is None else around.outliers & known
    else:
        return fill_gaps(observed, method, monitor)
    filled = fill_gaps(around.values, method, monitor.within("holes"))
    return replace(
        around,
        values=filled.values,
        held_out_error=_combined(around, filled, np.isnan(around.values).sum() / np.count_nonzero(~known)),
        history=around.history + filled.history,
        findings=around.findings | {"holes": filled.findings},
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
