"""Refinement of a start by the ADMM, on tiles. A trial on one tile chooses how hard, how long, and whether at all."""

import json
import math
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.parallel import each
from fctn_cli.recovery.priors.fctn.shrinkage import make_shrinker, saves_time
from fctn_cli.recovery.priors.task import Estimator, Fit, Task
from fctn_cli.recovery.problem import Method, Samples, State, history_rows
from fctn_cli.recovery.solvers.admm import Admm
from fctn_cli.recovery.solvers.data_terms import warm_data_term
from fctn_cli.recovery.tiles import Tiling
from fctn_cli.recovery.validation.hiding import HeldOut
from fctn_cli.tensor.unfoldings import noise_norm

STRENGTHS = (0.15, 1.0)  # first thresholds, in singular values of the start's error: a polish, and a rebuild
GROWTH = 1.05  # of μ in a step: faster settles sooner, and on a worse answer
SOFTNESS = 0.05  # the penalty's scale, as a share of the top singular value
TILE_ENTRIES = 150_000  # larger tiles see more structure, and their eigenproblems cost more for each entry
MOST_STEPS = 150
PATIENCE = 4  # the steps without a gain that end a trial
LEAST_SHARE = 0.25  # of the ADMM's change that is taken, if the user asked for it
SAME_QUALITY = 0.03  # dB


@dataclass(frozen=True)
class Recipe:
    """How to run the ADMM. `gain` is in dB on the trial, less twice its standard error and the price of the steps."""

    solver: str
    strength: float
    error: float  # of the start, in standard units
    steps: int = 8
    gain: float = 0.0
    errors: tuple[float, ...] = ()


def _applies(task: Task) -> bool:
    return (task.method.effort.tries_admm and not task.problem.likelihood.sigma) or task.method.asks_for_admm


def _refine(task: Task) -> Fit:
    """Try the ADMM on the tile where the start errs most, and run it on all tiles if it gains or was asked for."""
    method, monitor = task.method, task.monitor
    assert task.start is not None
    monitor.advance("trial", 0)
    search = partial(_choose, task.start, task.samples, task.held, task.scale, method)
    saved = monitor.once("trial", lambda: {"recipe": np.array(json.dumps(asdict(search())))})
    recipe = Recipe(**json.loads(str(saved["recipe"])))
    history = history_rows("admm, on one tile", np.array(recipe.errors))
    if not (method.asks_for_admm or recipe.gain > 0):
        return Fit({}, settings={"trial_gain_db": round(recipe.gain, 3)}, history=history)
    monitor.journal.options_read += ["sketch"] * (recipe.solver != "exact")
    monitor.journal.options_read += ["outlier_penalty"] * task.samples.doubtful
    settings = {"solver": recipe.solver, "penalty": method.penalty or "log", "strength": recipe.strength}
    run = partial(_on_all_tiles, recipe)
    return Fit(run(task), run, settings | {"iterations": recipe.steps}, history, LEAST_SHARE * method.asks_for_admm)


def _on_all_tiles(recipe: Recipe, task: Task) -> State:
    start = task.start
    assert start is not None

    def restore(regions: list[Region]) -> Array:
        admm = _solver(start, task.samples, regions[0], recipe, task.method)
        for _ in range(recipe.steps):
            admm.step()
        return admm.estimate[None]

    blend = partial(_tiling(start.shape, task.method).blend, restore, 1, partial(task.monitor.advance, "admm"))
    return task.monitor.once("admm", lambda: {"admm": blend()})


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
    return Admm(tile, warm_data_term(samples.part(region), method, recipe.error, mu), shrinker, mu, GROWTH)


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
    trial = partial(_trial, start, samples, region, replace(held.among(inside), index=local), scale, method)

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
            spread = savings.std() * math.sqrt(len(savings) * held.clump) if len(savings) else 0
            doubt = 10 * math.log10(1 + 2 * spread / total)
            best, most = replace(recipe, steps=step, gain=gain - doubt), gain
        elif step >= best.steps + max(PATIENCE, best.steps // 3, 2 * most):  # it rings; a large gain is worth the wait
            break
    return replace(best, errors=tuple(errors))


TILE_ADMM = Estimator("admm", 9, _applies, _refine, ("effort", "solver", "penalty"), 120)
