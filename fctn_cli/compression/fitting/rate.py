"""Rate control: the coarsest quantization of a block's factors and core that keeps its error within a budget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compression.coding.integers import MAGNITUDE_LIMIT
from fctn_cli.compression.coding.quantizer import StepModel, dequantize, quantize
from fctn_cli.compression.coding.reflectors import quantize_factor, restore_factor
from fctn_cli.compression.encoded import LEARNED, Scaling, coded_shape
from fctn_cli.compression.fitting.factors import Fit
from fctn_cli.compression.fitting.selection import coefficients_in
from fctn_cli.compression.fitting.source import Misfit, Source
from fctn_cli.compression.synthesis import Product, restore_factors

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

    def product(self, shape: tuple[int, ...], factors: Sequence[Array | None] | None = None) -> Product:
        """Return the block as the decoder computes it. The `factors` may be at hand already."""
        ranks, bias = self.core.shape, self.scaling.bias
        if not self.core.any():
            return Product(None, [], shape, ranks, self.segments, self.scaling)
        coded = self.core.reshape(coded_shape(ranks, self.segments))
        factors = factors or restore_factors(shape, ranks, self.segments, self.reflectors)
        return Product(lambda part: dequantize(coded[part], bias), factors, shape, ranks, self.segments, self.scaling)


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
        integers, bias = quantize(core.reshape(fit.coded_shape), step)
        whole = Quantized(
            fit.segments, integers.reshape(core.shape), reflectors, source.scaling(fit.offset, step, bias)
        )
        kept = whole if keep_ranks else trimmed(whole)
        return kept, source.error_of(kept.product(source.values.shape, factors))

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
    source: Source, fit: Fit, least: float, budget: float, *, measured: bool = True
) -> tuple[list[Array | None], list[Array | None], Array, float]:
    """Return the learned factors' integers, all factors as decoded, the core in those, and its error.

    The error is `least` unless it is `measured`.
    """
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
        floor = unrounded_error(source, fit, core, factors) if leaks and measured else least
        if floor <= least + FACTOR_SHARE_LIMIT * spare or step <= finest:
            return reflectors, factors, core, floor
        step /= FACTOR_REFINEMENT


def unrounded_error(source: Source, fit: Fit, core: Array, factors: Sequence[Array | None]) -> float:
    """Return the squared error of a core of floats, which has the ranks of `fit`."""
    coded, scaling = core.reshape(fit.coded_shape), source.scaling(fit.offset)
    return source.error_of(
        Product(coded.__getitem__, factors, source.values.shape, core.shape, fit.segments, scaling)
    ).squared


def _slice_norms(core: Array, axis: int) -> Array:
    stack = core.reshape(math.prod(core.shape[:axis]), core.shape[axis], -1)
    return np.sqrt(np.einsum("ijk,ijk->j", stack, stack).astype(np.float64))


def trimmed(quantized: Quantized) -> Quantized:
    """Drop the trailing columns, or whole frequencies, that hold only zeros."""
    used, kept = quantized.core != 0, []
    for count in quantized.segments:
        last, group = np.flatnonzero(used.reshape(len(used), -1).any(axis=1)).max(initial=0), max(1, count)
        kept.append(slice((last // group + 1) * group))
        used = used.any(axis=0)
    integers = np.ascontiguousarray(quantized.core[tuple(kept)])
    axes = zip(quantized.reflectors, integers.shape, strict=True)
    return replace(
        quantized, core=integers, reflectors=[None if full is None else full[:, :rank] for full, rank in axes]
    )
