"""A block's factors, before anything is quantized: at given ranks, or for a given error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from fctn_cli.arrays import Array
from fctn_cli.compression.coding.quantizer import StepModel
from fctn_cli.compression.encoded import LEARNED, coded_shape
from fctn_cli.compression.fitting.selection import choose_bases, coefficients_in
from fctn_cli.compression.fitting.source import Source
from fctn_cli.compression.layout import LONGEST_SIDE
from fctn_cli.compression.options import Learning
from fctn_cli.compression.synthesis import cosine_factor
from fctn_cli.tensor.fibres import energy
from fctn_cli.tensor.subspaces import principal_axes
from fctn_cli.tensor.tucker import Tucker, fixed_accuracy, fixed_rank

TRUNCATION_SHARE = 0.02  # Of the squared error. The quantizer drops weak entries more cheaply than truncation does.
FINEST_TRUNCATION = 1e-7  # A float64 Gram matrix resolves no finer tolerance.
FLOAT32_ERROR_SHARE = 1e-6  # Squared error ÷ energy below which the work is done in float64,
FLOAT32_PREDICTION_SHARE = 1e-10  # or this, where corrections will follow and make good any rounding.
DOMINANT_MEAN = 8  # Standard deviations. Taking out a smaller mean would add one to a low-rank tensor's ranks.
REFILLS = 8  # Rounds that replace the missing entries by the model's values. Each costs a transform and its inverse.
FIRST_REFILL_THRESHOLD = 8  # In steps. Starting high lets strong components cross wide gaps.


@dataclass(frozen=True)
class Fit:
    """A block as offset + unit·tensor, and the tensor's projection on orthonormal factors."""

    offset: float
    tensor: Array
    segments: tuple[int, ...]
    tucker: Tucker
    options_read: frozenset[str] = frozenset()  # those of `Learning`, and the seed, that had an effect
    allowed: float = 0.0  # the squared error for which the bases were chosen, if they were

    @property
    def coded_shape(self) -> tuple[int, ...]:
        return coded_shape(self.tucker.ranks, self.segments)


def fit_ranks(source: Source, ranks: Sequence[int], learning: Learning, rng: Generator) -> Fit:
    """Fit by Algorithm 1."""
    tensor = source.tensor(0.0, source.values.dtype.type)
    shrink = partial(
        fixed_rank,
        sketch=learning.sketch,
        power=learning.power,
        oversampling=learning.oversampling,
        order=learning.order,
        rng=rng,
    )
    tucker = shrink(tensor, ranks)
    options_read, solvers = _options_read(tucker, "oversampling"), tucker.solvers
    for _ in range(REFILLS if source.has_gaps else 0):
        np.copyto(tensor, tucker.expand(), where=source.missing)
        tucker = shrink(tensor, ranks, warm=tucker.factors)
        options_read |= _options_read(tucker, "oversampling")
    segments = [
        LEARNED if factor is not None else _segments_at_full_rank(length, tucker.core.size // length)
        for length, factor in zip(tensor.shape, tucker.factors, strict=True)
    ]
    return replace(_finish(0.0, tensor, segments, replace(tucker, solvers=solvers)), options_read=options_read)


def fit_error(
    source: Source,
    squared_error: float,
    learning: Learning,
    rng: Generator,
    finest_step: Callable[[StepModel], float] | None = None,
) -> Fit:
    """Choose the axes that are worth a learned factor, and fit those by Algorithm 2.

    A fit that is only a prediction has a `finest_step` for its core. If that adds more than `squared_error`, the fit
    is for the larger error.
    """
    mean, deviation = source.moments()
    offset = mean * source.unit if abs(mean) > DOMINANT_MEAN * deviation else 0.0
    mean_square = deviation**2 + (0 if offset else mean**2)
    share = FLOAT32_PREDICTION_SHARE if finest_step else FLOAT32_ERROR_SHARE
    is_coarse = squared_error > share * mean_square * source.count
    tensor = source.tensor(offset, np.float32 if is_coarse else np.float64)
    observed_share = source.count / tensor.size

    def step_for(model: StepModel) -> float:
        return max(model.step_for(squared_error / observed_share), finest_step(model) if finest_step else 0.0)

    segments, bases, model = choose_bases(tensor, step_for)
    step = step_for(model)
    allowed = max(squared_error, model.error(step) * observed_share) if finest_step else squared_error
    if source.has_gaps:
        _refill(tensor, source.missing, bases, step)
    if not offset and any(1 < count < length for count, length in zip(segments, tensor.shape[:2], strict=False)):
        # Every segment would pay for the mean again.
        offset = mean * source.unit
        tensor -= mean

    tol = math.sqrt(TRUNCATION_SHARE * allowed / (energy(tensor) or 1))
    learned = [axis for axis in learning.order if segments[axis] == LEARNED and tol >= FINEST_TRUNCATION]
    tucker = fixed_accuracy(
        tensor, tol, sketch=learning.sketch, power=learning.power, block=learning.block, order=learned, rng=rng
    )
    fit = _finish(offset, tensor, segments, tucker)
    return replace(fit, options_read=_options_read(tucker, "block"), allowed=allowed)


def _options_read(tucker: Tucker, width: str) -> frozenset[str]:
    """Return the options that had an effect on `tucker`, where `width` is the one that sets a sketch's columns."""
    by_solver = {
        "gram": (),
        "folded": ("seed",),
        "tracked": ("seed", width),
        "sketch": ("sketch", "power", "seed", width),
    }
    ordered = ["mode_order"] if len(tucker.solvers) > 1 else []
    return frozenset(ordered).union(*(by_solver[solver] for solver in tucker.solvers))


def _segments_at_full_rank(length: int, fibres: int) -> int:
    """An axis that keeps its length still codes better when turned, unless the basis is too large to pay."""
    if length > LONGEST_SIDE:
        return length
    return LEARNED if length <= fibres else 1


def _finish(offset: float, tensor: Array, segments: list[int], tucker: Tucker) -> Fit:
    """Give a basis to each axis that was not shrunk."""
    core, factors = tucker.core.astype(tensor.dtype, copy=False), list(tucker.factors)
    for axis, (length, count) in enumerate(zip(tensor.shape, segments, strict=True)):
        if factors[axis] is None:
            basis = (
                principal_axes(core, axis, tucker.core.dtype)[1] if count == LEARNED else cosine_factor(length, count)
            )
            factors[axis], core = basis, coefficients_in(core, [*[None] * axis, basis])
    return Fit(offset, tensor, tuple(segments), Tucker(core, tuple(factors), tucker.solvers))


def _refill(tensor: Array, missing: Array, bases: list[Array], step: float) -> None:
    """Change the missing entries, in place, to values that leave fewer coefficients to code."""
    for threshold in step * np.geomspace(FIRST_REFILL_THRESHOLD, 1, REFILLS):
        core = coefficients_in(tensor, bases)
        core *= np.abs(core) > threshold
        np.copyto(tensor, coefficients_in(core, [basis.T for basis in bases]), where=missing)
