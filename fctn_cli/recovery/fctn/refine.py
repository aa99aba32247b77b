"""Refinement of a start by the ADMM, on tiles. A trial on one tile chooses how hard, how long, and whether at all."""

import json
import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.parallel import each
from fctn_cli.recovery.fctn.admm import Admm
from fctn_cli.recovery.fctn.data_terms import CorruptedSamples, DataTerm, ExactSamples, NoisySamples, noise_weight
from fctn_cli.recovery.fctn.shrinkage import make_shrinker, saves_time
from fctn_cli.recovery.problem import Method, Monitor, history_rows
from fctn_cli.recovery.selection.holdout import HeldOut
from fctn_cli.recovery.tiles import Tiling
from fctn_cli.tensor.penalties import PENALTIES
from fctn_cli.tensor.unfoldings import noise_norm

STRENGTHS = (0.15, 1.0)  # first thresholds, in singular values of the start's error: a polish, and a rebuild
GROWTH = 1.05  # of μ in a step: faster settles sooner, and on a worse answer
SOFTNESS = 0.05  # the penalty's scale, as a share of the top singular value
TILE_ENTRIES = 150_000  # larger tiles see more structure, and their eigenproblems cost more for each entry
MOST_STEPS = 150
PATIENCE = 4  # the steps without a gain that end a trial
LEAST_SHARE = 0.25  # of the ADMM's change that is taken, if the user asked for it
SAME_QUALITY = 0.03  # dB
LET_GO = 10  # typical errors, beyond which even a trusted sample is an outlier


@dataclass(frozen=True)
class Samples:
    """`weight` is 0 where there is no sample. If they are `doubtful`, it is the chance of being an inlier."""

    values: Array
    weight: Array
    noise: float = 0.0
    doubtful: bool = False

    def data_term(self, region: Region, error: float, mu: float, method: Method) -> DataTerm:
        observed = np.where(self.weight[region] > 0.5, self.values[region], np.nan)
        fidelity = noise_weight(self.noise, observed.shape, float(self.weight[region].mean()))
        if self.doubtful:  # a sample may still be let go, the sooner the less it was trusted
            cost = LET_GO * error * self.weight[region] / (1 / mu + 1 / fidelity)
            penalty = PENALTIES[method.outlier_penalty or "log"]
            return CorruptedSamples(observed, fidelity, penalty, cost, LET_GO * error, tubes=False)
        return NoisySamples(observed, fidelity) if self.noise else ExactSamples(observed)


@dataclass(frozen=True)
class Recipe:
    """`share` is the part of the ADMM's change to take.

    `gain` is in dB on the trial, less twice its standard error and the price of the steps.
    """

    solver: str
    strength: float
    error: float  # of the start, in standard units
    steps: int = 8
    share: float = 0.5
    gain: float = 0.0
    errors: tuple[float, ...] = ()


class Refiner:
    def __init__(self, recipe: Recipe | None, method: Method) -> None:
        self.recipe, self.method = recipe, method
        wanted = recipe and (method.asks_for_admm or recipe.gain > 0)
        self.history = history_rows("admm, on one tile", np.array(recipe.errors if recipe else ()))
        chosen = recipe and {
            "solver": recipe.solver,
            "strength": recipe.strength,
            "iterations": recipe.steps,
            "share": recipe.share,
        }
        self.findings: dict[str, Any] = {"admm": chosen if wanted else None}

    @classmethod
    def tuned(
        cls, start: Array, samples: Samples, held: HeldOut, scale: Array | None, method: Method, monitor: Monitor
    ) -> "Refiner":
        """Try the ADMM where `start` errs most. `scale` turns each picture's errors into the data's units."""
        if not (method.effort.tries_admm or method.asks_for_admm):
            return cls(None, method)
        monitor.advance("trial", 0)
        search = partial(_choose, start, samples, held, scale, method)
        saved = monitor.once("trial", lambda: {"recipe": np.array(json.dumps(asdict(search())))})
        return cls(Recipe(**json.loads(str(saved["recipe"]))), method)

    def apply(self, start: Array, samples: Samples, monitor: Monitor, key: str, held: HeldOut | None = None) -> Array:
        """Return the refined `start`, or `start` itself where the trial advised against that.

        If samples are still `held` out, they all have a say in how much of the change to take.
        """
        recipe = self.recipe
        if not recipe or not self.findings["admm"]:
            return start

        def restore(regions: list[Region]) -> Array:
            admm = _solver(start, samples, regions[0], recipe, self.method)
            for _ in range(recipe.steps):
                admm.step()
            return admm.estimate[None]

        blend = partial(_tiling(start.shape, self.method).blend, restore, 1, partial(monitor.advance, "admm"))
        refined, share = monitor.once(key, lambda: {"estimate": blend()})["estimate"], recipe.share
        if held and len(held.index):
            share = _best_share(held, held.residual(start), refined, LEAST_SHARE if self.method.asks_for_admm else 0)
            self.findings["admm"]["share"] = share
        return start + share * (refined - start)


def _best_share(held: HeldOut, before: Array, refined: Array, least: float) -> float:
    """The part of the way to `refined` that errs least, from a start whose residuals are `before`."""
    change = (before - held.residual(refined)).astype(np.float64)
    return round(float(np.clip((held.weight * change) @ before / (held.weight @ change**2 + 1e-30), least, 1)), 3)


def _tiling(shape: tuple[int, ...], method: Method) -> Tiling:
    side = int(np.clip(math.sqrt(TILE_ENTRIES / math.prod(shape[:-2])), 24, 96))
    return Tiling.of_pictures(shape, side, method.effort.admm_overlap)


def _solver(start: Array, samples: Samples, region: Region, recipe: Recipe, method: Method) -> Admm:
    tile = start[region].copy()
    mu = 1 / (tile.ndim * recipe.strength * recipe.error * noise_norm(tile.shape))
    shrinker = make_shrinker(recipe.solver, method, SOFTNESS, tile.shape, float(samples.weight[region].sum()))
    return Admm(tile, samples.data_term(region, recipe.error, mu, method), shrinker, mu, GROWTH)


def _choose(start: Array, samples: Samples, held: HeldOut, scale: Array | None, method: Method) -> Recipe:
    error = math.sqrt(max(held.error(start) ** 2 - samples.noise, samples.noise / 30, 1e-10))
    first = Recipe("exact" if method.solver == "auto" else method.solver, STRENGTHS[0], error)
    if not len(held.index):
        return first
    position = np.unravel_index(held.index, start.shape)
    pixel = np.ravel_multi_index(position[-2:], start.shape[-2:])
    losses = np.bincount(pixel, held.weight * held.residual(start) ** 2, math.prod(start.shape[-2:]))
    region = max(_tiling(start.shape, method).regions, key=lambda r: losses.reshape(start.shape[-2:])[r[-2:]].sum())
    inside = np.all([(part.start <= at) & (at < part.stop) for part, at in zip(region, position, strict=True)], 0)
    shape = start[region].shape
    local = np.ravel_multi_index([at[inside] - part.start for part, at in zip(region, position, strict=True)], shape)
    trial = partial(
        _trial, start, samples, region, HeldOut(local, held.values[inside], held.weight[inside]), scale, method
    )

    best = max(
        each(trial, [replace(first, strength=strength) for strength in STRENGTHS]), key=lambda recipe: recipe.gain
    )
    worthwhile = method.asks_for_admm or best.gain > 0
    if method.solver == "auto" and worthwhile and saves_time(shape, float(samples.weight[region].sum())):
        cheaper = trial(replace(best, solver="fixed-rank"))
        return cheaper if cheaper.gain > best.gain - SAME_QUALITY else best
    return best


def _trial(
    start: Array, samples: Samples, region: Region, held: HeldOut, scale: Array | None, method: Method, recipe: Recipe
) -> Recipe:
    """Run the ADMM on one tile for as long as the held-out error falls."""
    admm = _solver(start, samples, region, recipe, method)
    before, weight = held.residual(admm.estimate).astype(np.float64), held.weight
    total = max(float(weight @ before**2), 1e-30)
    best, most, errors = recipe, -np.inf, []
    for step in range(1, MOST_STEPS + 1):
        admm.step()
        errors.append(held.error(admm.estimate, scale))
        change = before - held.residual(admm.estimate)
        share = _best_share(held, before, admm.estimate, LEAST_SHARE)
        savings = weight * (before**2 - (before - share * change) ** 2)
        gain = -10 * math.log10(max(1 - savings.sum() / total, 1e-12)) - method.effort.admm_price * step
        if gain > most:
            doubt = 10 * math.log10(1 + 2 * savings.std() * math.sqrt(len(savings)) / total) if len(savings) else 0
            best, most = replace(recipe, steps=step, share=share, gain=gain - doubt), gain
        elif step >= best.steps + max(PATIENCE, best.steps // 3):
            break
    return replace(best, errors=tuple(errors))
