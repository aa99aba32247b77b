"""Randomized Tucker compression, to fixed ranks (the paper's Algorithm 1) or a fixed accuracy (Algorithm 2).

Both shrink the tensor one axis after another. They take the same options:

- `sketch` names an entry of SKETCHES. With None, each axis uses a sketch or the Gram matrix,
  whichever costs less.
- `power` is the number of power iterations after a sketch.
- `order` lists the axes to shrink, first to last. By default it is all of them.
- `warm` holds the factors of a similar tensor, of any ranks. One power step from them stands in for
  the sketch and its power iterations.

They keep no state, so threads may call them at once, each with its own `rng`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from fctn_cli.arrays import Array
from fctn_cli.tensor.fibres import energy
from fctn_cli.tensor.products import mode_product
from fctn_cli.tensor.sketches import SKETCHES
from fctn_cli.tensor.subspaces import fold, grow, power_iterate, principal_axes, project, rank_within, track

Factors: TypeAlias = Sequence[Array | None]

POWER = 2  # Each iteration costs two products with the tensor, and sharpens a slowly decaying spectrum.
OVERSAMPLING = 10  # Spare columns cost time, and catch directions that a sketch of just the rank would miss.
BLOCK = 16  # Wider blocks make fewer passes over the tensor, and overshoot the rank by more.
CHOSEN_SKETCH = "kr-gaussian"  # As accurate as a dense sketch, with next to no random numbers to draw.
GRAM_EIGH_COST = 40  # The time of eigh on an n × n matrix, in units of n³ operations of a float32 matrix product.
EXPECTED_RANK_SHARE = 1 / 8  # A guess at rank ÷ length that only chooses between Gram matrix and sketch.
FLOAT32_RESOLUTION = 1e-4  # Below this share of a tensor's energy, float32 sums of squares are not trusted.
FLOAT32_TOLERANCE = 1e-4  # Below this tolerance, rounding the result to float32 would use up the margin.
FOLD_WIDTH = 128  # Folded fibres for each unit of rank. The squared error grows by about the inverse of this.
FOLD_PAYS = 3  # Folding is a pass of its own: it must leave this many times fewer fibres,
SHORTEST_FOLDED = 128  # on an axis long enough for the Gram matrix to cost more than the pass.
FOLD_SLACK = 1.03  # A folded basis that loses more than this times what it predicted is thrown away.
MARGIN = 0.98  # The share of the squared tolerance that truncation may use. The rest is left for rounding.


@dataclass(frozen=True)
class Tucker:
    """core ×₁ factors[0] ×₂ factors[1] …, with orthonormal columns in each factor. None is the identity."""

    core: Array
    factors: tuple[Array | None, ...]
    solvers: tuple[str, ...] = ()  # for each axis that was shrunk, in turn: "gram", "folded", "sketch" or "tracked"

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.core.shape

    def expand(self, out: Array | None = None) -> Array:
        """Return the full tensor: in `out` (C-ordered) if given, and never the core itself."""
        # Last axis first: the largest product is then one plain matrix product.
        steps = [(axis, factor) for axis, factor in enumerate(self.factors) if factor is not None][::-1]
        if not steps:
            return np.positive(self.core, out=out)
        tensor = self.core
        for axis, factor in steps:
            tensor = mode_product(tensor, factor, axis, out if axis == steps[-1][0] else None)
        return tensor


def fixed_rank(
    tensor: Array,
    ranks: Sequence[int],
    *,
    sketch: str | None = None,
    power: int = POWER,
    oversampling: int = OVERSAMPLING,
    order: Sequence[int] | None = None,
    rng: Generator,
    warm: Factors | None = None,
) -> Tucker:
    """Approximate a float32 or float64 tensor at the given ranks, in its own dtype.

    An axis no longer than its rank is left alone. A rank above the product of the other axes' current
    lengths is lowered to it. If nothing is shrunk, the core is `tensor` itself.
    """
    core = np.ascontiguousarray(tensor)
    factors: list[Array | None] = [None] * core.ndim
    solvers = []
    for axis in range(core.ndim) if order is None else order:
        length, fibres = core.shape[axis], core.size // core.shape[axis]
        if ranks[axis] >= length:
            continue
        rank = min(ranks[axis], fibres)
        width = min(rank + oversampling, length, fibres)
        previous = warm[axis] if warm else None
        if sketch is None and _gram_is_cheaper(length, fibres, width, power, previous is not None):
            # A warm caller is iterating, and fresh noise in every basis would keep it from settling.
            solver, basis, core = _by_gram(core, axis, rank, rng if previous is None else None)
        elif previous is not None:
            fresh = sketch or (CHOSEN_SKETCH if previous.shape[1] < rank else None)
            start = _widen(previous[:, : rank + oversampling], rank + oversampling, core, axis, fresh, rng)
            basis = track(core, axis, start)[:, :rank]
            solver, core = "tracked", project(core, basis, axis)
        else:
            basis = power_iterate(core, axis, SKETCHES[sketch or CHOSEN_SKETCH](core, axis, width, rng), power)
            core = project(core, basis, axis)
            rotation = _exact_basis(core, axis, rank)
            solver, basis, core = "sketch", basis @ rotation, project(core, rotation, axis)
        factors[axis] = np.ascontiguousarray(basis, core.dtype)
        solvers.append(solver)
    return Tucker(core, tuple(factors), tuple(solvers))


def fixed_accuracy(
    tensor: Array,
    tol: float,
    *,
    sketch: str | None = None,
    power: int = POWER,
    block: int = BLOCK,
    order: Sequence[int] | None = None,
    rng: Generator,
    warm: Factors | None = None,
) -> Tucker:
    """Approximate a float32 or float64 tensor X so that ‖X − X̂‖ ≤ tol·‖X‖, for tol down to 1e-6.

    The result has the tensor's dtype, or float64 if tol is below FLOAT32_TOLERANCE.
    If nothing is shrunk, the core may be `tensor` itself.
    """
    core = np.ascontiguousarray(tensor, np.float64 if tol**2 < FLOAT32_RESOLUTION else tensor.dtype)
    axes = [axis for axis in (range(core.ndim) if order is None else order) if core.shape[axis] > 1]
    factors: list[Array | None] = [None] * core.ndim
    solvers = []
    budget = MARGIN * tol**2 * energy(core)
    for done, axis in enumerate(axes):
        # The axes' errors are orthogonal, so their squares add. What one leaves unspent goes to the rest.
        allowance = budget / (len(axes) - done)
        length, fibres = core.shape[axis], core.size // core.shape[axis]
        previous = warm[axis] if warm else None
        expected = int(EXPECTED_RANK_SHARE * length) if previous is None else previous.shape[1]
        if sketch is None and _gram_is_cheaper(length, fibres, expected + block, power, previous is not None):
            basis, projected, lost = None, core, 0.0
        else:
            basis, projected, lost = _grow_by_blocks(core, axis, allowance, previous, sketch, power, block, rng)
        energies, rotation = principal_axes(projected, axis)
        rank = rank_within(energies, allowance - lost)
        if rank < length:
            rotation = rotation[:, :rank]
            factors[axis] = rotation if basis is None else basis @ rotation
            core = project(projected, rotation, axis)
            solvers.append("gram" if basis is None else "sketch")
            budget -= lost + energies[rank:].sum()
    dtype = np.float64 if tol < FLOAT32_TOLERANCE else tensor.dtype
    cast = (None if factor is None else np.ascontiguousarray(factor, dtype) for factor in factors)
    return Tucker(core.astype(dtype, copy=False), tuple(cast), tuple(solvers))


def _gram_is_cheaper(length: int, fibres: int, width: int, power: int, is_warm: bool) -> bool:
    """Compare operation counts, leaving out the projection that both ways end with."""
    products = 2 if is_warm else 2 * power + 2
    return length**2 * (fibres + GRAM_EIGH_COST * length) <= 2 * products * length * fibres * min(width, fibres)


def _by_gram(tensor: Array, axis: int, rank: int, rng: Generator | None) -> tuple[str, Array, Array]:
    """Return the solver, a basis and the projected tensor. Given `rng`, a very wide unfolding is first tried folded."""
    length = tensor.shape[axis]
    if rng and length >= SHORTEST_FOLDED and tensor.size // length >= FOLD_PAYS * FOLD_WIDTH * rank:
        energies, vectors = principal_axes(fold(tensor, axis, FOLD_WIDTH * rank, rng), 0)
        predicted = energies[rank:].sum()
        if predicted > FLOAT32_RESOLUTION * energies.sum():
            projected = project(tensor, vectors[:, :rank], axis)
            # Two strong fibres may fall in one column and hide a direction. The true loss shows it.
            if energy(tensor) - energy(projected) <= FOLD_SLACK * predicted:
                return "folded", vectors[:, :rank], projected
    basis = _exact_basis(tensor, axis, rank)
    return "gram", basis, project(tensor, basis, axis)


def _exact_basis(tensor: Array, axis: int, rank: int) -> Array:
    energies, vectors = principal_axes(tensor, axis)
    if tensor.dtype == np.float32 and energies[rank:].sum() < FLOAT32_RESOLUTION * energies.sum():
        _, vectors = principal_axes(tensor, axis, np.float64)
    return vectors[:, :rank]


def _widen(previous: Array, width: int, tensor: Array, axis: int, sketch: str | None, rng: Generator) -> Array:
    """Add random columns, through which directions that the earlier tensor lacked can enter."""
    length = previous.shape[0]
    extra = min(min(width, length) - previous.shape[1], tensor.size // length)
    if extra <= 0:
        return previous
    # For spare columns, plain noise will do: the power step follows, and this saves a pass.
    fresh = rng.standard_normal((length, extra)) if sketch is None else SKETCHES[sketch](tensor, axis, extra, rng)
    return np.hstack([previous, fresh])


def _grow_by_blocks(
    tensor: Array,
    axis: int,
    allowance: float,
    previous: Array | None,
    sketch: str | None,
    power: int,
    block: int,
    rng: Generator,
) -> tuple[Array, Array, float]:
    length, fibres = tensor.shape[axis], tensor.size // tensor.shape[axis]

    def next_block(known: Array) -> Array:
        width = min(block, fibres, length - known.shape[1])
        if previous is not None and not known.size:
            start = _widen(previous, previous.shape[1] + width, tensor, axis, sketch, rng)
            return power_iterate(tensor, axis, start, 1)
        return power_iterate(tensor, axis, SKETCHES[sketch or CHOSEN_SKETCH](tensor, axis, width, rng), power, known)

    return grow(tensor, axis, allowance, next_block)
