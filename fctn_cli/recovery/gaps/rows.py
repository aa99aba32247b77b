"""The gap fillers' rows in the table of estimators."""

from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.damage.holes import slices_with_samples
from fctn_cli.recovery.gaps.interpolation import across_pictures, biharmonic_fill, linear_fill, smooth_fill
from fctn_cli.recovery.gaps.kriging import Kriging
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.problem import State
from fctn_cli.recovery.selection.candidates import Estimator, Fit, Task
from fctn_cli.recovery.selection.holdout import HeldOut, mixed

HANDICAP = 0.3  # interpolation was fitted to the very samples that judge it, and false gaps are the shallower
WIDE = 16  # the area of a gap, in pixels, below which its copies are true to it and the handicap fades


def _interpolation(task: Task) -> Fit:
    def fills(task: Task) -> State:
        return _plain_fills(np.where(task.samples.weight > 0, task.samples.values, np.nan))

    return Fit(fills(task), fills)


def _kriging(task: Task) -> Fit:
    """Kriging in the cosine basis, and from there in a learned one."""
    known, rounds = task.samples.weight > 0, task.method.effort.kriging_rounds
    models = _models(known)
    mix = _start_mix(task.earlier, known, task.held) if len(task.held.index) else None

    def chain(task: Task) -> State:
        estimate, missing, found = task.start, task.samples.weight == 0, {}
        estimate = estimate if mix is None else mixed(list(task.earlier.values()), mix)
        assert estimate is not None
        for name, learned in models.items():
            krige = partial(_krige, estimate, missing, learned, rounds, task.monitor)
            found[name] = estimate = task.monitor.once(name, krige)["estimate"]
        return found

    return Fit(chain(task), chain, {"rounds": rounds}, handicap=HANDICAP * min(task.held.clump / WIDE, 1) ** 2)


def _start_mix(plain: State, known: Array, held: HeldOut) -> Array:
    """The mix that kriging starts from: of the fills from other pictures alone, where those reach the gaps.

    Kriging learns from its start. It soon smooths the seams of such a fill, but from a fill within
    each picture it would learn that the pictures have nothing in common.
    """
    reach = [
        np.broadcast_to(known.any(axis, keepdims=True), known.shape).ravel()[held.index].mean()
        for axis in range(known.ndim - 2)
    ]
    chosen = [axis for axis, share in enumerate(reach) if share > 0.5] or list(range(len(plain)))
    mix, fills = np.zeros(len(plain)), list(plain.values())
    mix[chosen] = held.best_mix([fills[place] for place in chosen])
    return mix


def _plain_fills(centred: Array) -> State:
    smooth = across_pictures(np.where(np.isfinite(centred).any((-2, -1), keepdims=True), smooth_fill(centred), np.nan))
    # Axes are numbered as the caller knows them: rows, columns, then the rest.
    lines = {
        f"along axis {(axis + 2) % centred.ndim}": linear_fill(centred, axis, smooth) for axis in range(centred.ndim)
    }
    return lines | {"smooth": biharmonic_fill(smooth, np.isnan(centred))}


def _models(known: Array) -> dict[str, tuple[int, ...]]:
    """Along an axis with a wholly missing slice, a learned basis would only learn the guess at that slice."""
    learned = tuple(axis for axis in range(known.ndim - 2) if slices_with_samples(known, axis).all())
    return {"kriging": ()} | ({"kriging in a learned basis": learned} if learned else {})


def _krige(estimate: Array, missing: Array, learned: tuple[int, ...], rounds: int, monitor: Monitor) -> State:
    model = Kriging(estimate, learned)
    for done in range(rounds):
        for _ in range(3 if learned and not done else 1):
            model.learn(estimate)
        estimate = model.fill(estimate, missing)
        monitor.advance("gaps", (done + 1) / rounds)
    return {"estimate": estimate}


INTERPOLATION = Estimator("interpolation", 0, lambda task: task.pattern == "gaps", _interpolation, (), 120)
KRIGING = Estimator("kriging", 1, lambda task: task.pattern == "gaps", _kriging, ("effort",), 120)
ROWS = (INTERPOLATION, KRIGING)
