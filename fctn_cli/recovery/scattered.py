"""Recovery from samples that lie at random: spectral estimates, mixed and refined as held-out samples advise."""

from dataclasses import replace
from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.damage.rarity import rare_outliers
from fctn_cli.recovery.fctn.refine import Refiner, Samples
from fctn_cli.recovery.problem import Damage, Guide, Method, Monitor, Recovery, State, history_rows
from fctn_cli.recovery.selection.holdout import HeldOut, mixed, scattered_positions
from fctn_cli.recovery.spectral.fit import SpectralFit, fit_tiles, fit_whole, without
from fctn_cli.recovery.tiles import Tiling

SPARSE = 0.03  # below this sampling rate, a small tile has too few samples to learn from
TILE_SIDE, SPARSE_TILE_SIDE = 32, 48
SURELY_INLIER = 0.9  # such a sample is returned as it is


def recover_scattered(observed: Array, damage: Damage, method: Method, monitor: Monitor) -> Recovery:
    known = np.isfinite(observed)
    index = scattered_positions(known, np.random.default_rng(method.seed))
    whole, others = _whole_fits(observed, index, damage, method, monitor)
    levels, values = whole.levels, np.where(known, observed, 0)
    standard, weight = levels.remove(values), without(whole.chance, index)
    if known.all() and not (damage.outliers or whole.noise):
        return Recovery(observed)
    if damage.outliers and not whole.noise:
        within_range = whole.prior.clip(*(levels.remove(end(observed)) for end in (np.nanmin, np.nanmax)))
        gross = rare_outliers(np.where(known, standard - within_range, 0), whole.chance, levels.scale)
        if gross is not None:
            del whole, values, standard, weight, within_range
            if known.all() and not gross.any():
                return Recovery(observed, gross)
            trusted = recover_scattered(np.where(gross, np.nan, observed), Damage(), method, monitor.within("trusted"))
            return replace(trusted, outliers=gross)
    held = HeldOut(index, standard.ravel()[index], whole.chance.ravel()[index])
    rate = max(float(weight.mean()), 1e-9)

    estimates = {"whole": whole.estimate, **others, **_regional(standard, weight, whole, rate, method, monitor)}
    mix = held.best_mix(list(estimates.values()))
    estimate = mixed(list(estimates.values()), mix)
    findings = {"start": dict(zip(estimates, mix.round(3).tolist(), strict=True))}
    del estimates, others
    history = history_rows("spectrum", whole.errors) + history_rows(
        "mix", np.array([held.error(estimate, levels.scale)])
    )

    samples = Samples(standard, weight, whole.noise, doubtful=bool(damage.outliers))
    refiner = Refiner.tuned(estimate, samples, held, levels.scale, method, monitor)
    estimate = refiner.apply(estimate, samples, monitor, "admm", held)
    error = held.error(estimate, levels.scale) if len(index) else None

    surprise = np.zeros_like(estimate)
    surprise.ravel()[index] = held.weight * held.residual(estimate)
    estimate = levels.apply(estimate + whole.response(surprise, rate))
    if not whole.noise:
        trust = np.where(whole.chance > SURELY_INLIER, 1, whole.chance)
        estimate = trust * values + (1 - trust) * estimate
    return Recovery(
        estimate,
        outliers=known & (whole.chance < 0.5) if damage.outliers else None,
        held_out_error=error,
        noise=float(np.sqrt(whole.noise / np.mean(levels.scale**-2))),
        history=history + refiner.history,
        findings=findings | refiner.findings,
    )


def _whole_fits(
    observed: Array, held: Array, damage: Damage, method: Method, monitor: Monitor
) -> tuple[SpectralFit, State]:
    """The array's own fit; or, if it has a guide, the better of that and the guided one, and the other's estimate."""

    def fit(key: str, guide: Guide | None) -> SpectralFit:
        compute = partial(fit_whole, observed, held, damage, method.effort, guide, partial(monitor.advance, "spectrum"))
        return SpectralFit.from_state(monitor.once(key, lambda: compute().state()))

    own = fit("spectrum", None)
    if not method.guide or method.guide.level.shape[:-2] != observed.shape[:-2]:
        return own, {}
    better, other = sorted([fit("guided spectrum", method.guide), own], key=lambda each: each.errors[-1])
    return better, {"second whole": better.levels.remove(other.levels.apply(other.estimate))}


def _regional(
    standard: Array, weight: Array, whole: SpectralFit, rate: float, method: Method, monitor: Monitor
) -> State:
    """One estimate for each of the effort's tilings that really cuts the pictures."""
    estimates: State = {}
    for multiple, overlap in method.effort.tilings:
        side = round(multiple * (SPARSE_TILE_SIDE if rate < SPARSE else TILE_SIDE))
        if side < max(standard.shape[-2:]):
            name, tiling = f"tiles of {side}", Tiling.of_pictures(standard.shape, side, overlap)

            def fit(name: str = name, tiling: Tiling = tiling) -> State:
                return {name: fit_tiles(standard, weight, whole, tiling, partial(monitor.advance, "tiles"))}

            estimates |= monitor.once(name, fit)
    return estimates
