"""What predicts a block under a bound: a Tucker product, or each entry's neighbours. A trial on a sample decides.

Quantizing a predictor's residuals in steps of twice the bound is the scheme of SZ (Tao et al., IPDPS 2017).
A finer core leaves smaller residuals, so the core's step is chosen to make the two together cheapest.

Where low rank does not pay, as on rain or on bands that were upsampled, the values themselves are rounded to steps,
and the integer coder predicts those counts from their neighbours.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array, extent
from fctn_cli.compression.coding.integers import MAGNITUDE_LIMIT, estimate_bits, subtract_predictions
from fctn_cli.compression.coding.prediction import PREDICTED_LIMIT
from fctn_cli.compression.coding.quantizer import StepModel, dequantize, quantize
from fctn_cli.compression.encoded import Scaling
from fctn_cli.compression.fitting.factors import Fit
from fctn_cli.compression.fitting.rate import Quantized, constant, quantize_factors, trimmed
from fctn_cli.compression.fitting.shared import SHARE
from fctn_cli.compression.fitting.source import Source
from fctn_cli.compression.layout import grid_regions, piece_counts
from fctn_cli.compression.synthesis import reaching, synthesize
from fctn_cli.parallel import each
from fctn_cli.tensor.fibres import energy

SMALLEST_DEVIATION = 0.2  # Of the prediction, in reaches. At this, next to no entry needs a correction.
DENSEST_CORE = 0.2  # The share of nonzeros beyond which a finer core costs about what it saves on the residuals.
STEP_RATIO = 1.3  # Of the core's step, in one move of the search.
MOST_MOVES = 15
BOX_ENTRIES = 1 << 16  # The trial's boxes. Smaller ones would be mostly edge.
TRIAL_ENTRIES = 6 * BOX_ENTRIES
STRIDES = np.sqrt([2, 3, 5, 7, 11, 13])  # Irrational, so that the boxes spread along every axis.

SPIKE_SAMPLE = 1 << 14
SPIKE_SHARE = 1e-3  # At most about this share of the entries can be spikes,
SPIKE_HEIGHT = 16  # and they lie this many times further from the median than all the others.

PRODUCT_ROUNDING = 2.0**-50  # Eight times float64's unit roundoff: for two machines, their factors and their products.
WIDEST_MARGIN = 1 / 4  # Of the reach. A prediction that needs more is not used.


@dataclass(frozen=True)
class Prediction:
    """A block's Tucker product, and how its residuals are counted."""

    quantized: Quantized
    from_neighbours: bool = False  # the product is a constant, and the integer coder predicts the counts
    bias: float | None = None  # with one, the count 0 is for the constant alone, and the others lie this much further


def without_spikes(source: Source, bound: float, shared: tuple[float, ...]) -> Source:
    """Return the block with the median in place of far-off entries, which a transform would smear over it all.

    They are rare or `shared`, and the corrections give them back exactly.
    """
    if source.low == source.high:
        return source
    sample, values = source.sample(SPIKE_SAMPLE), source.values
    sample = others if (others := sample[~np.isin(sample, shared)]).size else sample
    median = _median(sample)
    fence = SPIKE_HEIGHT * (float(np.quantile(np.abs(sample - median), 1 - SPIKE_SHARE, method="lower")) + bound)
    if source.low < median - fence or source.high > median + fence:
        is_spike = (values < np.float64(median - fence)) | (values > np.float64(median + fence))
        values = np.where(is_spike & ~source.missing, values.dtype.type(median), values)
    return Source(values, None, source.as_stored)


def first_step(model: StepModel, reach: float) -> float:
    """Return the core's step at which the search begins, unless a coarser one already predicts well enough."""
    return max(2 * reach, model.step_leaving(DENSEST_CORE))


def cheapest_prediction(source: Source, fit: Fit | None, reach: float, shared: tuple[float, ...]) -> Prediction:
    """Return `fit`, quantized, or the prediction from neighbours, whichever costs less with its corrections."""
    shape = source.values.shape
    if fit is None:
        return Prediction(
            constant(source, (1,) * len(shape), _median(source.sample(SPIKE_SAMPLE)) if source.count else 0)
        )
    trial, flat = _Trial(source, fit, 2 * reach, shared), _from_neighbours(source, 2 * reach, shared)
    if rounding(fit.tucker.core, source.unit, shape) > WIDEST_MARGIN * reach:
        return flat
    bits, fitted = trial.cheapest_fit()
    return flat if trial.bits_from_neighbours(flat) <= bits else Prediction(fitted())


def count_steps(truth: Array, predicted: Array | float, step: float, scaling: Scaling, bias: float | None) -> Array:
    """Return the residuals in whole steps, and 0 where an entry is missing or no count can reach it."""
    counts = np.clip(truth, scaling.low, scaling.high, dtype=np.float64)
    counts -= predicted
    counts /= step
    if bias is None:
        np.rint(counts, out=counts)
    else:
        counts = np.sign(counts) * np.maximum(np.rint(np.abs(counts) - bias), 1)
    if not -MAGNITUDE_LIMIT < counts.min() <= counts.max() < MAGNITUDE_LIMIT:
        counts[~(np.abs(counts) < MAGNITUDE_LIMIT)] = 0
    return counts.astype(np.int64)


def rounding(core: Array, unit: float, shape: tuple[int, ...]) -> float:
    """Return a bound on how far two machines' Tucker products differ at any entry.

    A sum of n products, in any order, errs by at most n·u·Σ|products| (Higham, Accuracy and Stability of Numerical
    Algorithms, §3.1). No row of a factor is longer than 1, so Σ|products| ≤ ‖core‖.
    """
    return PRODUCT_ROUNDING * sum(shape) * math.sqrt(energy(core)) * unit


def _from_neighbours(source: Source, step: float, shared: tuple[float, ...]) -> Prediction:
    """Lay the steps out so that few entries need a mark: a shared value gets a count, or zero lies between two."""
    sample, bias = source.sample(SPIKE_SAMPLE), None
    origin = max(shared, key=lambda value: np.count_nonzero(sample == value))
    if np.mean(sample == origin) >= SHARE:
        below, above = source.nearest(origin)
        bias = min(above - origin, origin - below, step) / step / 2 - 0.5
    elif source.low <= 0 < source.high:
        below, above = source.nearest(0.0)
        origin = above + (step - min(above - (0.0 if (source.observed == 0).any() else below), step)) / 2
    else:
        origin = _median(sample)
    flat = constant(source, (1,) * source.values.ndim, min(max(origin, source.low), source.high))
    return Prediction(flat, (source.high - source.low) / step < PREDICTED_LIMIT / 2, bias)


class _Trial:
    """Estimates a whole block's bits from a few boxes. Every candidate gets the same ones."""

    def __init__(self, source: Source, fit: Fit, step: float, shared: tuple[float, ...]) -> None:
        self._source, self._fit, self._step, shape = source, fit, step, source.values.shape
        counts = piece_counts(shape, fit.segments, fit.tucker.ranks, BOX_ENTRIES)
        self._boxes = grid_regions(shape, counts)
        if source.values.size > TRIAL_ENTRIES:
            turns = np.arange(max(2, TRIAL_ENTRIES * len(self._boxes) // source.values.size))
            places = (0.5 + np.outer(STRIDES[: len(shape)], turns)) % 1 * np.array(counts)[:, None]
            drawn = [self._boxes[at] for at in np.unique(np.ravel_multi_index(tuple(places.astype(int)), counts))]
            # Boxes that are all land, or all dry, would tell nothing.
            telling = (box for box in self._boxes if _varies(source.values[box]))
            self._boxes = drawn if any(_varies(source.values[box]) for box in drawn) else [next(telling, drawn[0])]
        self._scale = source.values.size / sum(math.prod(extent(box)) for box in self._boxes)
        self._shared = [value for value in shared if source.low <= value <= source.high]
        self._truths = [np.ascontiguousarray(source.values[box]) for box in self._boxes]

    def bits_from_neighbours(self, flat: Prediction) -> float:
        scaling = flat.quantized.scaling
        marks = self._marks([value for value in self._shared if flat.bias is None or value != scaling.offset])
        counts = [count_steps(truth, scaling.offset, self._step, scaling, flat.bias) for truth in self._truths]
        if not flat.from_neighbours:
            return self._scale * (estimate_bits(counts) + estimate_bits(marks))
        free = [(mark > 0) | ~np.isfinite(truth) for mark, truth in zip(marks, self._truths, strict=True)]
        levels = subtract_predictions(counts, free)[1]
        # A small box has far more entries on its first faces, which are hard to predict, than a tile has.
        inner = tuple(
            slice(int(2 < side < length), None)
            for side, length in zip(counts[0].shape, self._source.values.shape, strict=True)
        )
        levels = [level.reshape(part.shape)[inner].ravel() for level, part in zip(levels, counts, strict=True)]
        counts = [np.ascontiguousarray(part[inner]) for part in counts]
        share = sum(part.size for part in counts) / self._source.values.size
        return estimate_bits(counts, levels) / share + self._scale * estimate_bits(marks)

    def cheapest_fit(self) -> tuple[float, Callable[[], Quantized]]:
        """Return the bits at the core's step that gives the fewest, and a way to quantize the whole fit to that."""
        source, fit, marks = self._source, self._fit, self._marks(self._shared)
        reflectors, factors, core, _ = quantize_factors(source, fit, 0.0, fit.allowed, measured=False)
        start, coded = StepModel(core).step_for(fit.allowed), core.reshape(fit.coded_shape)
        reaches = [reaching(factors, core.shape, fit.segments, box) for box in self._boxes]
        crops = {str(needed): np.ascontiguousarray(coded[needed]) for needed, _ in reaches}
        peak = float(max(core.max(), -core.min()))

        def bits(move: int) -> float:
            step = start * STEP_RATIO**move
            if peak / step >= MAGNITUDE_LIMIT - 1 or math.isinf(step * source.unit):
                return math.inf
            quantized = dict(zip(crops, each(lambda crop: quantize(crop, step), crops.values()), strict=True))

            @np.errstate(all="ignore")  # a thread does not inherit this
            def corrections(box: int) -> tuple[Array, Array]:
                (needed, cropped), truth = reaches[box], self._truths[box]
                integers, bias = quantized[str(needed)]
                scaling = source.scaling(fit.offset, step, bias)
                predicted = synthesize(dequantize(integers, bias), cropped, scaling)
                counts = count_steps(truth, predicted, self._step, scaling, None) * (marks[box] == 0)
                crossed = source.low < 0 < source.high and (predicted + counts * self._step) * truth < 0
                return counts, marks[box] + crossed

            counts, all_marks = zip(*each(corrections, range(len(reaches))), strict=True)
            cores = [integers.astype(np.int64) for integers, _ in quantized.values()]
            core_bits = estimate_bits(cores) * core.size / sum(part.size for part in cores)
            return core_bits + self._scale * (estimate_bits(counts) + estimate_bits(all_marks))

        best, fewest = _least(bits)

        def fitted() -> Quantized:
            integers, bias = quantize(coded, step := start * STEP_RATIO**best)
            scaling = source.scaling(fit.offset, step, bias)
            return trimmed(Quantized(fit.segments, integers.reshape(core.shape), reflectors, scaling))

        learned = [np.ascontiguousarray(each) for each in reflectors if each is not None]
        return fewest + sum(estimate_bits([each]) for each in learned), fitted

    def _marks(self, values: list[float]) -> list[Array]:
        return [marks_of(truth, values).astype(np.int64) for truth in self._truths]


def _least(bits: Callable[[int], float]) -> tuple[float, float]:
    """Return the move from 0 that gives the fewest bits, and those bits, with few calls.

    It walks downhill in growing strides, and then takes the lowest point of a parabola through the last three.
    """
    (behind, higher), (here, lowest) = sorted(((move, bits(move)) for move in (0, 1)), key=lambda each: -each[1])
    while abs(ahead := here + (here - behind) * (2 if here else 1)) <= MOST_MOVES:
        if (further := bits(ahead)) >= lowest:
            if math.isinf(higher + further) or higher == lowest == further:
                break
            parabola = np.polyfit([behind, here, ahead], [higher, lowest, further], 2)
            return (vertex := float(-parabola[1] / (2 * parabola[0]))), float(np.polyval(parabola, vertex))
        behind, higher, here, lowest = here, lowest, ahead, further
    return here, lowest


def marks_of(truth: Array, values: Sequence[float]) -> Array:
    """Return k where an entry has the k-th of `values`, counted from 1, and 0 elsewhere."""
    marks = np.zeros(truth.shape, np.uint8)
    for mark, value in enumerate(values, 1):
        marks += (truth == value) * np.uint8(mark)
    return marks


def _varies(values: Array) -> bool:
    return bool(np.fmin.reduce(values, None) < np.fmax.reduce(values, None))


def _median(sample: Array) -> float:
    return float(np.quantile(sample, 0.5, method="lower"))
