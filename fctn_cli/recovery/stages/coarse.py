"""The stages for bands of coarser pixels. Between them, those bands are mended and filled like any other.

Validation is Wald's: the whole problem is moved one scale down, where the coarse bands themselves are the truth.
"""

import math
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import each
from fctn_cli.recovery.measurement.averaging import Averaging, averaged, repeated
from fctn_cli.recovery.pictures import blurred
from fctn_cli.recovery.priors.sharpening import contrast, detail_of, details, interpolated, slopes
from fctn_cli.recovery.problem import Recovery
from fctn_cli.recovery.run import Run
from fctn_cli.recovery.validation.hiding import HeldOut
from fctn_cli.recovery.validation.imitation import fit_variance, variance_of
from fctn_cli.recovery.validation.stacking import best_mix, mixed

FILLED = 0.05  # the weight in a fit of a cell that was filled in, beside 1 for a sample
WIDENING = 1.15  # one scale down, the sensor's noise is averaged away, and real errors are about this much larger
FEWEST_CELLS = 200  # one scale down. With fewer, the step down is made smaller


@dataclass(frozen=True)
class _Sharpened:
    values: Array
    variance: Array
    shares: dict[str, float]  # of the candidates


def hide_partial_cells(run: Run) -> None:
    """A cloud over a part of a coarse pixel is in all of it."""
    if isinstance(operator := run.measurement.operator, Averaging):
        values = _scenes(run.outer(run.values), operator)
        partial = np.zeros(values.shape, bool)
        for band, ratio in enumerate(operator.ratios):
            missing, (rows, columns) = operator.padded(np.isnan(values[..., band, :, :]).astype(np.float32), ratio)
            partial[..., band, :, :] = repeated(averaged(missing, ratio) > 0, ratio)[..., rows, columns]
        if not partial.all():
            run.values[run.inner(_cube(partial, operator))] = np.nan


def sharpen_bands(run: Run) -> None:
    """Each ratio from all the finer bands, the finest first. A cell's mean stays as it is."""
    operator, scale = run.measurement.operator, run.measurement.scale
    if not isinstance(operator, Averaging) or max(operator.ratios) == 1:
        return
    ratios = np.array(operator.ratios)
    values = _scenes(scale.backward(run.outer(run.values)), operator).copy()
    given = _scenes(run.observed, operator)
    sampled = np.isfinite(given) & ~_scenes(run.outer(run.rejected), operator)
    low, high = run.measurement.limits or (float(values.min()), float(values.max()))
    errors = np.zeros(values.shape, np.float32)

    def one(index: tuple[int, ...]) -> dict[str, float]:
        # The fine bands guide with their own samples: denoising has mixed the coarse ones' squares into them.
        scene = np.where(sampled[index] & (ratios == 1)[:, None, None], given[index], values[index])
        scene = np.nan_to_num((scene - low) / (high - low)).astype(np.float32)
        for ratio in np.unique(ratios[ratios > 1]).tolist():
            padded, inside = operator.padded(scene, ratio)
            seen = averaged(operator.padded(sampled[index].all(0).astype(np.float32), ratio)[0], ratio) == 1
            own, finer = ratios == ratio, ratios < ratio
            cells = averaged(padded[own], ratio)
            found = _sharpen(padded[finer], cells, seen, ratio, run.method.seed)
            # One scale down the finer bands are exact. Here some were sharpened themselves, and pass their errors on.
            inherited = np.tensordot(slopes(averaged(padded[finer], ratio), cells) ** 2, errors[index][finer] ** 2, 1)
            scene[own], errors[index][own] = found.values[:, *inside], np.sqrt(found.variance[:, *inside] + inherited)
            values[index][own] = (low + (high - low) * scene[own].astype(values.dtype)).clip(low, high)
        return found.shares

    with run.monitor.journal.stage("sharpening") as stage:
        shares = list(each(one, list(np.ndindex(values.shape[:-3]))))
        stage["share"] = 1.0
    mix = {name: round(float(np.mean([scene.get(name, 0) for scene in shares])), 3) for name in max(shares, key=len)}
    result = _cube(values, operator)
    error = run.inner(_cube(errors, operator) * (high - low) / scale.slope(result))
    coarse = run.inner(_cube(np.broadcast_to(ratios[:, None, None] > 1, values.shape), operator))
    recovery = Recovery(
        run.inner(scale.forward(result)),
        held_out_error=math.sqrt(np.mean(np.square(error[coarse], dtype=np.float64))),
        findings={"sharpening": mix},
        error=None if run.error is None else np.hypot(WIDENING * error, run.error),
    )
    run.values[coarse] = np.nan
    run.accept("coarse bands", recovery, coarse, {})


def _scenes(cube: Array, operator: Averaging) -> Array:
    """A view of rows × columns × the rest as the other axes × bands × rows × columns."""
    return np.moveaxis(cube, (operator.axis, 0, 1), (-3, -2, -1))


def _cube(scenes: Array, operator: Averaging) -> Array:
    return np.moveaxis(scenes, (-3, -2, -1), (operator.axis, 0, 1))


def _sharpen(fine: Array, cells: Array, seen: Array, ratio: int, seed: int) -> _Sharpened:
    """Values lie from 0 to 1, and stay there. `seen` marks the cells in which all the bands have samples."""
    weight = np.where(seen | ~seen.any(), 1, FILLED).astype(np.float32)
    candidates = details(fine, cells, weight, ratio, seed)
    step = int(np.clip(math.isqrt(seen.size // FEWEST_CELLS), 2, ratio))
    widths = [(0, -length % step) for length in seen.shape]
    lower, truth = (np.pad(each, [(0, 0), *widths], "symmetric") for each in (averaged(fine, ratio), cells))
    weight = np.pad(weight, widths, "symmetric")
    trials = details(lower, averaged(truth, step), averaged(weight, step), step, seed)
    trials = {name: trials.get(name, trials["interpolation"]) for name in candidates}
    judges, wanted = weight == 1, detail_of(truth, step)
    index = np.flatnonzero(judges)
    values, variance = np.empty((2, len(cells), *fine.shape[1:]), np.float32)
    smooth, mixes = interpolated(cells, ratio), []
    for band in range(len(cells)):
        tried, real = ([each[band] for each in found.values()] for found in (trials, candidates))
        held = HeldOut(index, wanted[band].ravel()[index], np.ones(len(index)), step**2)
        mix = best_mix(held, [held.residual(each) for each in tried])[0]
        trial, detail = mixed(tried, mix), mixed(real, mix)
        factors = fit_variance(wanted[band] - trial, _energies(trial, tried, truth[band], step), judges)
        values[band] = smooth[band] + detail
        variance[band] = variance_of(factors, _energies(detail, real, values[band], ratio))
        mixes.append(mix)
    shares = dict(zip(candidates, np.mean(mixes, 0).tolist(), strict=True))
    return _Sharpened(_within_range(values, cells, ratio), variance, shares)


def _energies(detail: Array, candidates: list[Array], picture: Array, ratio: int) -> list[Array]:
    """What errors grow with: the detail, the discord about it, and the contrast between the cells."""
    discord = np.square(candidates[-1] - candidates[len(candidates) // 2])
    busy = repeated(blurred(np.square(contrast(averaged(picture, ratio))), 1), ratio)
    return [blurred(np.square(detail), 1), blurred(discord, 1), busy]


def _within_range(values: Array, cells: Array, ratio: int) -> Array:
    """Scale down each cell's detail until it lies from 0 to 1. Clipping would change the cell's mean."""
    means = repeated(cells, ratio)
    detail = values - means
    shares = np.where(detail < 0, means, 1 - means).clip(0) / (np.abs(detail) + 1e-20)
    least = shares.reshape(len(cells), cells.shape[1], ratio, cells.shape[2], ratio).min((2, 4))
    return means + detail * repeated(np.minimum(least, 1), ratio)
