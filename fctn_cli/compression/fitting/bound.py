"""A bound on every entry: the Tucker product predicts the block, and what it misses is rounded to whole steps.

Quantizing a predictor's residuals in steps of twice the bound is the scheme of SZ (Tao et al., IPDPS 2017).
A finer core leaves smaller residuals, so the core's step is chosen to make the two together cheapest.

Where neighbours repeat each other, as in upsampled bands or maps of regions, a transform is the wrong predictor.
The values themselves are then rounded to steps and coded as differences: the Lorenzo predictor (Ibarria et al., 2003).
"""

import math
from functools import cache

import numpy as np

from fctn_cli.arrays import Array, slabs
from fctn_cli.compression.coding.integers import MAGNITUDE_LIMIT, estimate_bits
from fctn_cli.compression.coding.quantizer import StepModel, dequantize, quantize
from fctn_cli.compression.corrections import differences, pack_corrections, settle
from fctn_cli.compression.encoded import Corrections, Scaling
from fctn_cli.compression.fitting.factors import Fit
from fctn_cli.compression.fitting.rate import Quantized, constant, quantize_factors, trimmed
from fctn_cli.compression.fitting.source import Misfit, Source
from fctn_cli.compression.fitting.tolerance import Tolerance
from fctn_cli.compression.layout import MOST_AXES
from fctn_cli.compression.synthesis import restore_factors, synthesize
from fctn_cli.tensor.fibres import BATCH_ENTRIES, energy

SMALLEST_DEVIATION = 0.2  # Of the prediction, in reaches. At this, next to no entry needs a correction.
DENSEST_CORE = 0.2  # The share of nonzeros beyond which a finer core costs about what it saves on the residuals.
STEP_RATIO = 1.3  # Between the core's steps that are tried. The best of them is within about 1% of the fewest bytes.
MOST_MOVES = 8
SMALLEST_GAIN = 0.01  # Of the bits. After a move that saves less, the next would not repay its time.
TRIAL_ROW_ENTRIES = 1 << 18  # Entries, in rows spread over the block, from which the residuals' cost is estimated.
FEWEST_TRIAL_ROWS = 8
GROWTH = 2 << MOST_AXES  # The most by which differences enlarge a count, with room for the margin.

SPIKE_SAMPLE = 1 << 14
SPIKE_SHARE = 1e-3  # At most about this share of the entries can be spikes,
SPIKE_HEIGHT = 16  # and they lie this many times further from the median than all the others.

PRODUCT_ROUNDING = 2.0**-50  # Eight times float64's unit roundoff: for two machines, their factors and their products.
SPARE_REACH = 2.0**-10  # A margin beyond the rounding error's bound. It costs a thousandth of a bit for each entry.
WIDEST_MARGIN = 1 / 4  # Of the reach. A prediction that needs more is not used.


def without_spikes(source: Source, bound: float) -> Source:
    """Return the block with the median in place of rare, far-off entries, which a transform would smear over it all.

    The corrections then store those entries exactly.
    """
    if source.low == source.high:
        return source
    sample, values = source.sample(SPIKE_SAMPLE), source.values
    median = _median(sample)
    fence = SPIKE_HEIGHT * (float(np.quantile(np.abs(sample - median), 1 - SPIKE_SHARE, method="lower")) + bound)
    if source.low < median - fence or source.high > median + fence:
        is_spike = (values < np.float64(median - fence)) | (values > np.float64(median + fence))
        values = np.where(is_spike & ~source.missing, values.dtype.type(median), values)
    return Source(values, None, source.as_stored)


def first_step(model: StepModel, reach: float) -> float:
    """Return the core's step at which the search begins, unless a coarser one already predicts well enough."""
    return max(2 * reach, model.step_leaving(DENSEST_CORE))


def cheapest_prediction(source: Source, fit: Fit | None, reach: float) -> tuple[Quantized, tuple[int, ...]]:
    """Return `fit`, quantized, or a constant, whichever costs less with its residuals, and the axes to difference."""
    shape = source.values.shape
    flat = constant(source, (1,) * len(shape), _median(source.sample(SPIKE_SAMPLE)) if source.count else 0.0)
    if fit is None:
        return flat, ()
    # One row at random from each of several runs, since evenly spaced rows could fall in step with the data.
    runs = min(shape[0], max(FEWEST_TRIAL_ROWS, TRIAL_ROW_ENTRIES // source.values[0].size))
    edges = shape[0] * np.arange(runs + 1) // runs
    rows = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    flat_bits, differenced = _cheapest_differences(source, flat.scaling, 2 * reach, rows)
    if _rounding(fit.tucker.core, source.unit, shape) <= WIDEST_MARGIN * reach:
        fitted_bits, fitted = _cheapest_step(source, fit, 2 * reach, rows)
        if fitted_bits < flat_bits:
            return fitted, ()
    return flat, differenced


def _cheapest_differences(source: Source, scaling: Scaling, step: float, rows: Array) -> tuple[float, tuple[int, ...]]:
    """Return the estimated bits of the counts about a constant, and the axes whose differences give the fewest."""
    counts, above = (_count_steps(source.values[each], scaling.offset, step, scaling) for each in (rows, rows - 1))
    above[rows == 0] = 0

    @cache
    def bits(axes: frozenset[int]) -> float:
        trial = differences(counts - above if 0 in axes else counts, axes - {0})
        return estimate_bits(trial) * len(source.values) / len(rows)

    best: frozenset[int] = frozenset()
    if (scaling.high - scaling.low) / step < MAGNITUDE_LIMIT / GROWTH:
        for axis in range(counts.ndim):
            best = min(best, best | {axis}, key=bits)
    return bits(best), tuple(sorted(best))


def _cheapest_step(source: Source, fit: Fit, residual_step: float, rows: Array) -> tuple[float, Quantized]:
    """Return the estimated bits of `fit` and its residuals, at the core's step that gives the fewest, and the fit."""
    reflectors, factors, core, _ = quantize_factors(source, fit, 0.0, fit.allowed)
    start, truth = StepModel(core).step_for(fit.allowed), source.values[rows]

    @cache
    def bits(move: int) -> float:
        integers, bias = quantize(core, step := start * STEP_RATIO**move)
        if max(-integers.min(), integers.max()) >= MAGNITUDE_LIMIT or math.isinf(step * source.unit):
            return math.inf
        scaling = source.scaling(fit.offset, step, bias)
        predicted = synthesize(dequantize(integers, bias), factors, rows, scaling, float)
        residual_bits = estimate_bits(_count_steps(truth, predicted, residual_step, scaling))
        return estimate_bits(integers.reshape(fit.coded_shape)) + residual_bits * len(source.values) / len(rows)

    direction, best = 1 if bits(1) < bits(0) else -1, 0
    while abs(best) < MOST_MOVES and bits(best + direction) < bits(best):
        best += direction
        if bits(best) > (1 - SMALLEST_GAIN) * bits(best - direction):
            break
    integers, bias = quantize(core, step := start * STEP_RATIO**best)
    fitted = trimmed(Quantized(fit.segments, integers, reflectors, source.scaling(fit.offset, step, bias)))
    return bits(best) + sum(estimate_bits(each) for each in fitted.reflectors if each is not None), fitted


def correct(
    source: Source, quantized: Quantized, tolerance: Tolerance, differenced: tuple[int, ...] = ()
) -> tuple[Corrections | None, Misfit]:
    """Return the corrections that bring every entry within the bound on any machine, and the error that is left.

    Another machine's prediction differs from this one's by less than a margin, and all that follows it keeps the order
    of values. So an entry is safe if it is within the bound at both ends of the margin. Any other is stored exactly.
    """
    shape, dtype, scaling = source.values.shape, source.values.dtype, quantized.scaling
    core = dequantize(quantized.core, scaling.bias)
    margin = _rounding(core, scaling.step, shape) + SPARE_REACH * tolerance.reach
    if tolerance.reach:  # The sums that follow the product are rounded too.
        margin += PRODUCT_ROUNDING * max(-scaling.low, scaling.high)
    step = max(0.0, 2 * (tolerance.reach - (1 + SPARE_REACH) * margin))
    factors = restore_factors(shape, core.shape, quantized.segments, quantized.reflectors)
    predicted = synthesize(core, factors, slice(None), scaling, float)
    del core

    is_narrow = step and (scaling.high - scaling.low) / step < 2**31 / GROWTH
    counts, is_exact = np.empty(shape, np.int32 if is_narrow else np.int64), np.zeros(shape, bool)
    decoded = np.empty(shape, dtype)
    for slab in slabs(shape, BATCH_ENTRIES):
        truth, count = source.values[slab], _count_steps(source.values[slab], predicted[slab], step, scaling)
        corrected = predicted[slab] + count * step
        for shift in (-margin, margin):
            stored = source.as_stored(settle(corrected + shift, tolerance.lattice, scaling, dtype))
            is_exact[slab] |= np.abs(np.subtract(stored, truth, dtype=np.float64)) > tolerance.bound
        is_exact[slab] &= ~source.missing[slab]
        counts[slab] = count
        decoded[slab] = np.where(is_exact[slab], truth, settle(corrected, tolerance.lattice, scaling, dtype))
    del predicted
    corrections = pack_corrections(step, tolerance.lattice, differenced, counts, is_exact, source.values)
    return corrections, source.misfit(decoded)


def _count_steps(truth: Array, predicted: Array | float, step: float, scaling: Scaling) -> Array:
    """Return the residuals in whole steps, and 0 where an entry is missing or no count can reach it."""
    counts = np.rint((np.clip(truth.astype(np.float64), scaling.low, scaling.high) - predicted) / step)
    counts[~((np.abs(counts) < MAGNITUDE_LIMIT) & np.isfinite(truth))] = 0
    return counts.astype(np.int64)


def _rounding(core: Array, unit: float, shape: tuple[int, ...]) -> float:
    """Return a bound on how far two machines' Tucker products differ at any entry.

    A sum of n products, in any order, errs by at most n·u·Σ|products| (Higham, Accuracy and Stability of Numerical
    Algorithms, §3.1). No row of a factor is longer than 1, so Σ|products| ≤ ‖core‖.
    """
    return PRODUCT_ROUNDING * sum(shape) * math.sqrt(energy(core)) * unit


def _median(sample: Array) -> float:
    return float(np.quantile(sample, 0.5, method="lower"))
