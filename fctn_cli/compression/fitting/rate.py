"""Rate control: the coarsest quantization of a block's factors and core that keeps its error within a budget."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compression.coding.integers import MAGNITUDE_LIMIT
from fctn_cli.compression.coding.quantizer import StepModel, dequantize, quantize
from fctn_cli.compression.coding.reflectors import quantize_factor, restore_factor
from fctn_cli.compression.encoded import LEARNED, Scaling
from fctn_cli.compression.fitting.factors import Fit
from fctn_cli.compression.fitting.selection import coefficients_in
from fctn_cli.compression.fitting.source import Misfit, Source

FACTOR_COARSENESS = 1.5  # A factor's step ÷ the core's. Coarser factors are smaller, and smear the core.
FACTOR_SHARE = 0.5  # Of the spare error, what rounded factors are meant to add.
FACTOR_SHARE_LIMIT = 0.8  # Beyond this they are rounded again, more finely.
FACTOR_REFINEMENT = 2
CLOSE_ENOUGH = 0.99  # Of the spare error. The last 1% would save about 0.5% of the bytes, for one more expansion.
AIM = (1 + CLOSE_ENOUGH) / 2
TRIALS = 6  # Expansions spent on coming close, once one step is known to fit and another to fail.
MOST_TRIALS = 40
LARGEST_CORRECTION = 16  # Of the predicted error, in one trial. Rounding to integers makes the true one jump.


@dataclass(frozen=True)
class Quantized:
    """A block in integers."""

    segments: tuple[int, ...]
    core: Array
    reflectors: list[Array | None]
    scaling: Scaling


def constant(source: Source, ranks: tuple[int, ...], value: float) -> Quantized:
    """Return a block of one value, whose streams are all empty."""
    return Quantized((LEARNED,) * len(ranks), np.zeros(ranks, np.int8), [None] * len(ranks), source.scaling(value))


def quantize_fit(
    source: Source, fit: Fit, least: float, budget: float, *, keep_ranks: bool
) -> tuple[Quantized, Misfit]:
    """Quantize `fit`, whose error is at best `least`, to an error just under `budget`, or as near as it gets."""
    reflectors, factors, core, floor = quantize_factors(source, fit, least, budget)
    model, spare = StepModel(core), budget - floor

    def attempt(predicted: float) -> tuple[Quantized, Misfit]:
        step = model.step_for(predicted)
        integers, bias = quantize(core, step)
        whole = Quantized(fit.segments, integers, reflectors, source.scaling(fit.offset, step, bias))
        kept = whole if keep_ranks else trimmed(whole)
        return kept, source.error_of(dequantize(kept.core, bias), factors, kept.scaling)

    # The prediction knows nothing of clipping, rounding to the file's type or missing entries, so it is corrected.
    predicted, fits, fails, best = AIM * spare, 0.0, math.inf, None
    for trial in range(1, MOST_TRIALS + 1):
        quantized, misfit = result = attempt(predicted)
        if misfit.squared <= budget:
            best, fits = result, predicted
        else:
            fails = predicted
        used = (misfit.squared - floor) / spare if spare > 0 else 1.0
        is_good = result is best and (used >= CLOSE_ENOUGH or not quantized.core.any())
        if is_good or spare <= 0 or (best and fails < math.inf and trial >= TRIALS):
            break
        # While nothing fits, each correction is bolder than the last.
        predicted *= (AIM / min(max(used, 1 / LARGEST_CORRECTION), LARGEST_CORRECTION)) ** (1 if best else trial)
        if not fits < predicted < fails:
            predicted = math.sqrt(fits * fails)
    return best or result


def quantize_factors(
    source: Source, fit: Fit, least: float, budget: float
) -> tuple[list[Array | None], list[Array | None], Array, float]:
    """Return the learned factors' integers, all factors as decoded, the core in those, and its error."""
    spare, ideal = budget - least, fit.tucker
    learned = {
        axis: factor
        for axis, factor in enumerate(ideal.factors)
        if fit.segments[axis] == LEARNED and factor is not None
    }
    strengths = {axis: _slice_norms(ideal.core, axis) for axis in learned}
    # Rounding that turns a factor within its own span is made good by the core. The rest is lost.
    leaks = sum((len(factor) - factor.shape[1]) * factor.shape[1] for factor in learned.values())
    step = FACTOR_COARSENESS * StepModel(ideal.core).step_for(spare)
    if leaks:
        step = min(step, math.sqrt(12 * FACTOR_SHARE * spare / leaks))
    finest = 2 * max((float(norms.max()) for norms in strengths.values()), default=0.0) / MAGNITUDE_LIMIT

    reflectors: list[Array | None] = [None] * ideal.core.ndim
    factors = list(ideal.factors)
    while True:
        for axis, factor in learned.items():
            reflectors[axis] = integers = quantize_factor(factor, strengths[axis] / max(step, finest))
            factors[axis] = restore_factor(integers)
        core = coefficients_in(fit.tensor, factors)
        floor = source.error_of(core, factors, source.scaling(fit.offset)).squared if leaks else least
        if floor <= least + FACTOR_SHARE_LIMIT * spare or step <= finest:
            return reflectors, factors, core, floor
        step /= FACTOR_REFINEMENT


def _slice_norms(core: Array, axis: int) -> Array:
    stack = core.reshape(math.prod(core.shape[:axis]), core.shape[axis], -1)
    return np.sqrt(np.einsum("ijk,ijk->j", stack, stack).astype(np.float64))


def trimmed(quantized: Quantized) -> Quantized:
    """Drop the trailing columns, or whole frequencies, that hold only zeros."""
    integers = quantized.core
    for axis, count in enumerate(quantized.segments):
        stack = integers.reshape(math.prod(integers.shape[:axis]), integers.shape[axis], -1)
        last = np.flatnonzero(stack.any(axis=(0, 2))).max(initial=0)
        group = max(1, count)
        integers = np.ascontiguousarray(integers[(slice(None),) * axis + (slice((last // group + 1) * group),)])
    axes = zip(quantized.reflectors, integers.shape, strict=True)
    return replace(
        quantized, core=integers, reflectors=[None if full is None else full[:, :rank] for full, rank in axes]
    )
