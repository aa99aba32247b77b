"""Filling of real gaps. Every method is first tried on false gaps of the same shape, which decide the mix."""

from dataclasses import replace
from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.damage.holes import slices_with_samples
from fctn_cli.recovery.fctn.refine import Refiner, Samples
from fctn_cli.recovery.gaps.interpolation import biharmonic_fill, linear_fill, smooth_fill
from fctn_cli.recovery.gaps.kriging import Kriging
from fctn_cli.recovery.problem import Method, Monitor, Recovery, State, history_rows
from fctn_cli.recovery.selection.holdout import HeldOut, gap_shaped, mixed
from fctn_cli.recovery.spectral.levels import picture_means

HANDICAP = 0.3  # interpolation was fitted to the very samples that judge it, and false gaps are the shallower
WIDE = 16  # the area of a gap, in pixels, below which its copies are true to it and the handicap fades
NEGLIGIBLE = 0.03  # a share of the mix that is not worth computing


def fill_gaps(observed: Array, method: Method, monitor: Monitor) -> Recovery:
    known = np.isfinite(observed)
    held = gap_shaped(observed, np.random.default_rng(method.seed))
    index = held.index
    trained = known.copy()
    trained.ravel()[index] = False
    models = _models(trained)

    centred = observed - _level(observed, trained)
    held = replace(held, values=centred.ravel()[index])
    plain = _plain_fills(np.where(trained, centred, np.nan))
    plain_mix = held.best_mix(list(plain.values()))
    findings = {"interpolation": dict(zip(plain, plain_mix.round(3).tolist(), strict=True))}
    start_mix = _start_mix(plain, trained, held) if len(index) else plain_mix
    estimate, start = (mixed(list(plain.values()), weights) for weights in (plain_mix, start_mix))
    del plain
    tried = [estimate, *_chain(start, ~trained, models, method, monitor.within("trial"))]
    history = history_rows("gaps", np.array([held.error(each) for each in tried]))
    mix = held.best_mix(tried, HANDICAP * min(held.clump / WIDE, 1) ** 2)
    mix = np.where(mix > NEGLIGIBLE, mix, 0) / mix[mix > NEGLIGIBLE].sum()
    findings["start"] = dict(zip(["interpolation", *models], mix.round(3).tolist(), strict=True))
    estimate = mixed(tried, mix)
    del tried
    samples = Samples(np.nan_to_num(centred), trained.astype(np.float32))
    refiner = Refiner.tuned(estimate, samples, held, None, method, monitor)
    error = held.error(estimate) if len(index) else None
    del samples

    # The same again, on all the samples.
    level, used = _level(observed, known), int(np.flatnonzero(mix)[-1])
    centred = observed - level
    estimate, start = map(partial(mixed, list(_plain_fills(centred).values())), (plain_mix, start_mix))
    kriged = _chain(start, ~known, dict(list(models.items())[:used]), method, monitor)
    estimate = mixed([estimate, *kriged], mix[: used + 1])
    del start, kriged
    estimate = refiner.apply(estimate, Samples(np.nan_to_num(centred), known.astype(np.float32)), monitor, "gap admm")
    values = np.where(known, observed, estimate + level)
    return Recovery(
        values, held_out_error=error, history=history + refiner.history, findings=findings | refiner.findings
    )


def _chain(
    start: Array, missing: Array, models: dict[str, tuple[int, ...]], method: Method, monitor: Monitor
) -> list[Array]:
    """The answer of each model, which goes on from the one before."""
    estimates = [start]
    for name, learned in models.items():
        krige = partial(_krige, estimates[-1], missing, learned, method.effort.kriging_rounds, monitor)
        estimates.append(monitor.once(name, krige)["estimate"])
    return estimates[1:]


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


def _level(observed: Array, known: Array) -> Array:
    """Each picture's offset from the scene that all share, which does not depend on the part of it that shows."""
    values, weight, others = np.where(known, observed, 0), known.astype(np.float32), tuple(range(observed.ndim - 2))
    level, pixel_weight = picture_means(values, weight), weight.sum(others) + 1e-9
    for _ in range(4):
        scene = (weight * (values - level)).sum(others) / pixel_weight
        level = picture_means(values - scene, weight)
    return _across_pictures(np.where(known.any((-2, -1), keepdims=True), level, np.nan))


def _across_pictures(values: Array) -> Array:
    """Fill wholly missing pictures from their neighbours."""
    for axis in reversed(range(values.ndim - 2)):
        values = linear_fill(values, axis, values) if np.isnan(values).any() else values
    return values


def _plain_fills(centred: Array) -> State:
    smooth = _across_pictures(np.where(np.isfinite(centred).any((-2, -1), keepdims=True), smooth_fill(centred), np.nan))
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
