"""The choice, for each axis of a block, between a learned factor and a cosine basis.

A learned factor packs the energy best, but has to be stored, and spreads a local edge over the whole core.
Cosines on short segments are free and local. Each choice is judged by an estimate of its cost in bits.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compression.coding.quantizer import ROUNDING, StepModel
from fctn_cli.compression.cosines import lapped_basis
from fctn_cli.compression.encoded import LEARNED
from fctn_cli.parallel import each, in_pieces
from fctn_cli.tensor.products import mode_product
from fctn_cli.tensor.subspaces import principal_axes

SEGMENT_LENGTHS = (1, 4, 8, 16, 32)  # Tried beside one segment for the whole axis. Short ones suit sharp detail.
FIRST_SEGMENT_LENGTH = 8  # For rows and columns, where the search starts.
TRIAL_ENTRIES = 1 << 18  # Entries on which an axis's candidates are compared.
NONZERO_BITS = 1.8  # What a nonzero costs beyond its size: its sign, and the coder's doubt about where it is.


def choose_bases(tensor: Array, step_for: Callable[[StepModel], float]) -> tuple[list[int], list[Array], StepModel]:
    """Return each axis's segments (or LEARNED) and untruncated basis, and the model of the core in those.

    `step_for` gives the step at which a core would be quantized.
    """
    spectra = list(each(partial(_spectrum, tensor), range(tensor.ndim)))
    bases = [{LEARNED: vectors} for _, vectors in spectra]
    for options, length in zip(bases, tensor.shape, strict=True):
        counts = {_segment_count(length, size) for size in (*SEGMENT_LENGTHS, length)}
        options.update({count: lapped_basis(length, count).astype(tensor.dtype) for count in sorted(counts)})

    # Local bases pay only when rows and columns both have them, so that start is tried beside the all-learned one.
    learned = [LEARNED] * tensor.ndim
    local = [_segment_count(length, FIRST_SEGMENT_LENGTH) for length in tensor.shape[:2]] + learned[2:]
    shared = coefficients_in(tensor, [None, None, *(options[LEARNED] for options in bases[2:])])
    starts = [(start, coefficients_in(shared, [bases[0][start[0]], bases[1][start[1]]])) for start in (local, learned)]
    step = step_for(StepModel(starts[0][1]))

    def storage(axis: int, count: int) -> float:
        return _factor_bits(spectra[axis][0], tensor.shape[axis], step) if count == LEARNED else 0.0

    segments, core = min(
        starts, key=lambda start: _total_bits(start[1], step) + sum(map(storage, range(tensor.ndim), start[0]))
    )
    del shared, starts
    for axis, options in enumerate(bases):
        current = options[segments[axis]]
        coefficients, multiplicities = _sample_fibres(core, axis, step)
        fibres = coefficients @ current.T.astype(tensor.dtype)
        trials = each(partial(_fibre_bits, fibres, multiplicities, step), options.values())
        costs = {count: bits + storage(axis, count) for count, bits in zip(options, trials, strict=True)}
        best = min(costs, key=costs.__getitem__)
        if best != segments[axis]:
            segments[axis], core = best, coefficients_in(core, [*[None] * axis, current.T @ options[best]])
    chosen = [options[count] for options, count in zip(bases, segments, strict=True)]
    return segments, chosen, StepModel(core)


def coefficients_in(tensor: Array, bases: Sequence[Array | None]) -> Array:
    """Return the tensor's coefficients in a basis for each leading axis. None leaves an axis as it is."""
    first, *later = (None if basis is None else np.ascontiguousarray(basis.T, tensor.dtype) for basis in bases)
    steps = [(axis, matrix) for axis, matrix in enumerate(later, 1) if matrix is not None]
    if steps:
        lengths = dict(enumerate(tensor.shape)) | {axis: len(matrix) for axis, matrix in steps}
        source, tensor = tensor, np.empty(tuple(lengths.values()), tensor.dtype)

        def turn_rows(rows: slice) -> None:
            part = source[rows]
            for axis, matrix in reversed(steps):
                part = mode_product(part, matrix, axis, tensor[rows] if axis == steps[0][0] else None)

        in_pieces(turn_rows, len(source), source[0].size)
    if first is None:
        return tensor
    fibres, turned = tensor.reshape(len(tensor), -1), np.empty((len(first), tensor[0].size), tensor.dtype)
    in_pieces(lambda part: np.matmul(first, fibres[:, part], out=turned[:, part]), fibres.shape[1], len(fibres))
    return turned.reshape(len(first), *tensor.shape[1:])


def _spectrum(tensor: Array, axis: int) -> tuple[Array, Array]:
    """Return the unfolding's squared singular values and left singular vectors, from its short side."""
    length = tensor.shape[axis]
    if length**2 <= tensor.size:
        return principal_axes(tensor, axis)
    unfolding = np.moveaxis(tensor, axis, 0).reshape(length, -1)
    vectors, singular_values, _ = np.linalg.svd(unfolding.astype(np.float64), full_matrices=False)
    return singular_values**2, vectors


def _segment_count(length: int, segment_length: int) -> int:
    return max(1, round(length / segment_length))


def _bits(coefficients: Array, step: float) -> Array:
    """Estimate each coefficient's cost: its bits if it is large, and its error, in bits' worth, if it is dropped."""
    ratios = np.square(coefficients * (12**0.5 / step))
    nonzero = ratios > 12 * (1 - ROUNDING) ** 2
    ratios += 1
    return np.log2(ratios, out=ratios) / 2 + nonzero * np.float32(NONZERO_BITS)


def _total_bits(core: Array, step: float) -> float:
    """Estimate a core's cost from entries whose stride falls in step with none of its axes."""
    flat = core.reshape(-1)
    stride = next(n for n in itertools.count(flat.size // TRIAL_ENTRIES + 1) if math.gcd(n, flat.size) == 1)
    return stride * float(_bits(flat[::stride], step).sum())


def _fibre_bits(fibres: Array, multiplicities: Array, step: float, basis: Array) -> float:
    return float((multiplicities @ _bits(fibres @ basis.astype(fibres.dtype, copy=False), step)).sum())


def _factor_bits(energies: Array, length: int, step: float) -> float:
    entries = length - np.arange(len(energies))
    return float(entries @ _bits(np.sqrt(energies / entries), step))


def _sample_fibres(core: Array, axis: int, step: float) -> tuple[Array, Array]:
    """Return fibres as rows, and how many each stands for. Costly ones, which may be rare, are drawn more often."""
    length = core.shape[axis]
    stack = core.reshape(int(np.prod(core.shape[:axis])), length, -1)
    costs = _bits(np.sqrt(np.einsum("ijk,ijk->ik", stack, stack, dtype=core.dtype).ravel() / length), step)
    ends = np.cumsum(costs.astype(np.float64) + np.finfo(np.float32).eps)
    count = TRIAL_ENTRIES // length
    if len(ends) <= count:
        chosen, multiplicities = np.arange(len(ends)), np.ones(len(ends))
    else:
        chosen = np.searchsorted(ends, (np.arange(count) + 0.5) * (ends[-1] / count))
        multiplicities = ends[-1] / count / (costs[chosen] + np.finfo(np.float32).eps)
    before, after = np.divmod(chosen, stack.shape[2])
    return stack[before, :, after], multiplicities.astype(core.dtype)
