"""The spectral model's rows in the table of priors."""

from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.pictures import seen_pixels
from fctn_cli.recovery.priors.spectral.fit import fit_tiles, fit_whole
from fctn_cli.recovery.priors.task import Fit, Prior, Task
from fctn_cli.recovery.problem import State, history_rows
from fctn_cli.recovery.tiles import Tiling

SPARSE = 0.03  # below this sampling rate, a small tile has too few samples to learn a spectrum from
DENSE = 0.8  # above this rate, tiles add 0.1 dB to the denoiser, which only the highest effort pays for
TILE_SIDE, SPARSE_TILE_SIDE = 32, 48


def _whole(task: Task) -> Fit:
    """The fits to the whole array. They were made first, as they also measure the levels, noise and outliers."""
    best, other = task.spectral[0], task.spectral[-1]
    candidates = {"whole": best.estimate}
    if other is not best:
        candidates["second whole"] = best.levels.remove(other.levels.apply(other.estimate))
    return Fit(candidates, settings={"steps": len(best.errors)}, history=history_rows("spectrum", best.errors))


def _tilings(task: Task) -> list[tuple[int, float]]:
    """The side and overlap of each of the effort's tilings that really cuts the pictures."""
    if task.samples.noise and len(task.method.effort.tilings) < 2 and task.samples.weight.mean() > DENSE:
        return []
    usual = SPARSE_TILE_SIDE if task.samples.weight.mean() < SPARSE else TILE_SIDE
    tilings = [(round(multiple * usual), overlap) for multiple, overlap in task.method.effort.tilings]
    return [(side, overlap) for side, overlap in tilings if side < max(task.samples.values.shape[-2:])]


def _tiles(task: Task) -> Fit:
    """Wiener filters whose spectra adapt to each tile, as edges and textures differ across a picture."""
    samples, tilings = task.samples, _tilings(task)
    candidates: State = {}

    def fit(name: str, tiling: Tiling) -> State:
        advance = partial(task.monitor.advance, "tiles")
        return {name: fit_tiles(samples.values, samples.weight, task.spectral[0], tiling, advance)}

    for side, overlap in tilings:
        name, tiling = f"tiles of {side}", Tiling.of_pictures(samples.values.shape, side, overlap)
        candidates |= task.monitor.once(name, partial(fit, name, tiling))
    return Fit(candidates, settings={"sides": [side for side, _ in tilings]})


def _on_a_fine_mask(task: Task) -> Fit:
    """A regular mask may be near enough to random for message passing, if it differs from picture to picture."""

    def fill(task: Task, held: Array) -> State:
        observed, quiet = task.problem.observed - task.level, lambda done: None
        whole = fit_whole(observed, held, Likelihood(), task.method.effort, None, quiet)
        standard, tiling = whole.levels.remove(task.samples.values), Tiling.of_pictures(observed.shape, TILE_SIDE, 0.5)
        estimate = whole.levels.apply(fit_tiles(standard, task.samples.weight, whole, tiling, quiet))
        return {"regional spectra": np.where(task.samples.known, task.samples.values, estimate)}

    return Fit(fill(task, task.held.index), partial(fill, held=np.empty(0, int)))


def _takes_turns(task: Task) -> bool:
    """Whether the pictures sample a fine mask in turn. A lattice that they share would alias, unseen by validation."""
    if task.pattern != "gaps" or task.held.form != "lone" or not task.method.effort.refines:
        return False
    known = np.isfinite(task.problem.observed)
    return bool(seen_pixels(known).all() and not known.all((-2, -1)).any())


WHOLE = Prior("spectral filter", 0, lambda task: task.pattern == "scattered", _whole, ("effort",), 120)
TILES = Prior(
    "regional spectra", 0, lambda task: task.pattern == "scattered" and bool(_tilings(task)), _tiles, ("effort",), 120
)
ROWS = (WHOLE, TILES, Prior("regional spectra", 1, _takes_turns, _on_a_fine_mask, ("effort",), 120, cost=6))
