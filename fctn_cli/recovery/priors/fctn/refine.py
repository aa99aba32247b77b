"""Refinement of a start by the paper's model, on tiles: on request, and where the other priors may fall short."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.parallel import each
from fctn_cli.recovery.measurement.mask import repeats
from fctn_cli.recovery.priors.fctn.shrinkage import make_shrinker
from fctn_cli.recovery.priors.task import Fit, Prior, Task
from fctn_cli.recovery.problem import State
from fctn_cli.recovery.solvers.admm import Admm
from fctn_cli.recovery.solvers.data_terms import warm_data_term
from fctn_cli.recovery.tiles import Tiling
from fctn_cli.recovery.validation.stacking import best_mix
from fctn_cli.recovery.validation.stopping import follow
from fctn_cli.tensor.unfoldings import noise_norm

STRENGTHS = (0.15, 1.0)  # first thresholds, in singular values of the start's error: a polish, and a rebuild
GROWTH = 1.05  # of μ in a step: faster settles sooner, and on a worse answer
SOFTNESS = 0.05  # the penalty's scale, as a share of the top singular value
TILE_ENTRIES = 150_000  # larger tiles see more structure, and their eigenproblems cost more for each entry
SMALLEST_TILE = 24  # pixels along a side
MOST_STEPS, PATIENCE = 150, 6
ASKED_SHARE = 0.25  # the least of the result that it makes, if the user asked for it
DENSE = 0.6  # the share of exact samples, from which little but fine detail is left to fill
UNEXPLAINED = 0.7  # of the samples' standard deviation


def _fit(task: Task) -> Fit:
    """Held-out samples in the tile where the start errs most set the strength and the number of steps."""
    assert task.start is not None
    start, method, error = task.start, task.method, task.start_error
    price = method.effort.price / 2 * min(max(start.size / TILE_ENTRIES / 1.5, 1), 2)  # dB, that a step must gain
    solver = "exact" if method.solver == "auto" else method.solver

    def iterates(task: Task, region: Region, strength: float) -> Iterator[Array]:
        assert task.start is not None
        tile, samples = task.start[region].copy(), task.samples.part(region)
        mu = 1 / (tile.ndim * strength * error * noise_norm(tile.shape))
        shrinker = make_shrinker(solver, method, SOFTNESS, tile.shape, float(samples.weight.sum()))
        admm = Admm(tile, warm_data_term(samples, method, error, mu), shrinker, mu, GROWTH)
        for _ in range(MOST_STEPS):
            admm.step()
            yield admm.estimate

    def tune() -> State:
        losses = task.held.losses(start).sum(tuple(range(start.ndim - 2)))
        region = max(_tiling(task).regions, key=lambda tile: losses[tile[-2:]].sum())
        held = task.held.within(region, start.shape)[0]

        def best_recipe(strength: float) -> tuple[float, float, int]:
            guesses = (estimate.ravel()[held.index] for estimate in iterates(task, region, strength))
            before = start[region].ravel()[held.index]
            residuals = follow(held, guesses, [before], price, PATIENCE)[0]
            gains = (best_mix(held, [held.values - before, residual])[1] for residual in residuals)
            return max((gain - price * steps, strength, steps) for steps, gain in enumerate(gains, 1))

        return {"recipe": np.array(max(each(best_recipe, STRENGTHS)))}

    task.monitor.advance("trial", 0)
    profit, strength, steps = task.monitor.once("trial", tune)["recipe"].tolist()
    if profit <= 0 and not method.asks_for_admm:
        return Fit({})

    def on_all_tiles(task: Task) -> State:
        def restore(regions: list[Region]) -> Array:
            return next(islice(iterates(task, regions[0], strength), int(steps) - 1, None))[None]

        blend = partial(_tiling(task).blend, restore, 1, partial(task.monitor.advance, "admm"))
        return task.monitor.once("admm", lambda: {"admm": blend()})

    task.monitor.journal.options_read += ["sketch"] * (solver != "exact") + ["outlier_penalty"] * task.samples.doubtful
    settings = {"solver": solver, "penalty": method.penalty or "log", "strength": strength, "iterations": int(steps)}
    return Fit(on_all_tiles(task), on_all_tiles, settings)


def _tiling(task: Task) -> Tiling:
    shape = task.samples.values.shape
    side = int(np.clip(math.sqrt(TILE_ENTRIES / math.prod(shape[:-2])), SMALLEST_TILE, 96))
    return Tiling.of_pictures(shape, side, task.method.effort.admm_overlap)


def _may_gain(task: Task) -> bool:
    """Whether it is worth a trial unasked.

    In gaps, the other priors often stop short of what many pictures show together. Among scattered samples they do as
    well in a fraction of the time, unless the samples are dense, or the scene is not smooth and they explain little.
    """
    if task.method.asks_for_admm or not (task.method.effort.refines and task.held.validates):
        return False
    if task.pattern == "gaps":
        # It can fit the pattern of a fine, regular mask. Samples that are hidden at random would not show that.
        may_alias = task.held.form != "gaps" and repeats(np.isfinite(task.problem.observed))
        pictures = np.asarray(task.samples.known.any((-2, -1)))  # a lost one it would only blur
        return not may_alias and bool(pictures.all()) and pictures.size * SMALLEST_TILE**2 <= TILE_ENTRIES
    dense = not task.samples.noise and task.samples.weight.mean() > DENSE
    return task.pattern == "scattered" and bool(dense or task.start_error > UNEXPLAINED * task.held.values.std())


ROWS = (
    Prior(
        "admm",
        9,
        lambda task: task.method.asks_for_admm,
        _fit,
        ("effort", "solver", "penalty"),
        120,
        least_share=ASKED_SHARE,
    ),
    Prior("admm", 9, _may_gain, _fit, ("effort",), 120),
)
