"""Filling of real gaps. Every method is first tried on false gaps of the same shape, which decide the mix."""

from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.holdout import HeldOut, gap_shaped_positions, mixed
from fctn_cli.recovery.interpolation import linear_fill, smooth_fill
from fctn_cli.recovery.kriging import Kriging
from fctn_cli.recovery.levels import Levels, levels_around_gaps
from fctn_cli.recovery.masks import slices_with_samples
from fctn_cli.recovery.problem import Method, Monitor, Recovery, State, history_rows
from fctn_cli.recovery.refine import Refiner, Samples

NEGLIGIBLE = 0.03  # a share of the mix that is not worth computing


def fill_gaps(observed: Array, method: Method, monitor: Monitor) -> Recovery:
    known = np.isfinite(observed)
    index = gap_shaped_positions(known, np.random.default_rng(method.seed))
    trained = known.copy()
    trained.ravel()[index] = False
    rounds = method.effort.kriging_rounds

    levels = _levels(observed, trained)
    standard = levels.remove(observed)
    held = HeldOut(index, standard.ravel()[index], np.ones(len(index), np.float32))
    plain = _plain_fills(np.where(trained, standard, np.nan))
    start_mix = held.best_mix(list(plain.values()))
    start = mixed(list(plain.values()), start_mix)
    tried = {"interpolation": start}
    for name, learned in _models(trained).items():
        tried |= monitor.once(f"{name} trial", partial(_krige, name, tried, ~trained, learned, rounds, monitor))
    errors = np.array([held.error(estimate, levels.scale) for estimate in tried.values()])
    mix = held.best_mix(list(tried.values())) if len(index) else np.eye(len(tried))[1]
    mix = np.where(mix > NEGLIGIBLE, mix, 0) / mix[mix > NEGLIGIBLE].sum()
    estimate = mixed(list(tried.values()), mix)
    samples = Samples(np.nan_to_num(standard), trained.astype(np.float32))
    refiner = Refiner.tuned(estimate, samples, held, levels.scale, method, monitor)
    error = held.error(estimate, levels.scale) if len(index) else None
    findings = {
        "start": dict(zip(tried, mix.round(3).tolist(), strict=True)),
        "interpolation": dict(zip(plain, start_mix.round(3).tolist(), strict=True)),
    }
    del plain, start, estimate

    final_levels = _levels(observed, known)
    standard = final_levels.remove(observed)
    final = {"interpolation": mixed(list(_plain_fills(standard).values()), start_mix)}
    for (name, learned), share in zip(_models(trained).items(), mix[1:], strict=True):
        if share:  # a picture that was wholly held out is known again, so the trial's answer is a good start
            warm = {name: np.where(known, standard, final_levels.remove(levels.apply(tried[name])))}
            final |= monitor.once(name, partial(_krige, name, warm, ~known, learned, max(rounds // 2, 1), monitor))
    estimate = mixed(list(final.values()), mix[[list(tried).index(name) for name in final]])
    del tried, final
    estimate = refiner.apply(estimate, Samples(np.nan_to_num(standard), known.astype(np.float32)), monitor, "gap admm")
    return Recovery(
        np.where(known, observed, final_levels.apply(estimate)),
        held_out_error=error,
        history=history_rows("gaps", errors) + refiner.history,
        findings=findings | refiner.findings,
    )


def _levels(observed: Array, known: Array) -> Levels:
    """A picture without a sample takes its level and scale from its neighbours."""
    levels = levels_around_gaps(np.where(known, observed, 0), known.astype(np.float32))
    seen = known.any((-2, -1), keepdims=True)
    level, factors = np.where(seen, levels.level, np.nan), []
    for axis in reversed(range(observed.ndim - 2)):
        level = linear_fill(level, axis, level)
    for axis, factor in enumerate(levels.factors):
        present = np.flatnonzero(slices_with_samples(known, axis))
        factors.append(np.interp(np.arange(len(factor)), present, factor[present]).astype(np.float32))
    return Levels(level, tuple(factors))


def _plain_fills(standard: Array) -> State:
    smooth = smooth_fill(standard)
    smooth = np.where(np.isfinite(standard).any((-2, -1), keepdims=True), smooth, np.nan)
    for axis in reversed(range(standard.ndim - 2)):
        smooth = linear_fill(smooth, axis, smooth) if np.isnan(smooth).any() else smooth
    names = [*(f"along axis {axis + 2}" for axis in range(standard.ndim - 2)), "along axis 0", "along axis 1"]
    return {"smooth": smooth} | {name: linear_fill(standard, axis, smooth) for axis, name in enumerate(names)}


def _models(known: Array) -> dict[str, tuple[int, ...]]:
    """Along an axis with a wholly missing slice, a learned basis would only learn the guess at that slice."""
    others = range(known.ndim - 2)
    learned = tuple(axis for axis in others if slices_with_samples(known, axis).all())
    return {"kriging": ()} | ({"kriging in a learned basis": learned} if learned else {})


def _krige(name: str, starts: State, missing: Array, learned: tuple[int, ...], rounds: int, monitor: Monitor) -> State:
    """Go on from the last of `starts`."""
    estimate = list(starts.values())[-1]
    model = Kriging(estimate, learned)
    for done in range(rounds):
        for _ in range(3 if learned and not done else 1):
            model.learn(estimate)
        estimate = model.fill(estimate, missing)
        monitor.advance("gaps", (done + 1) / rounds)
    return {name: estimate}
