"""Ways to find the leading left singular vectors of a tensor's unfolding A along one axis.

Bases are float64 matrices with orthonormal columns, strongest first. Only products with the tensor
run in the tensor's precision.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import DTypeLike

from fctn_cli.arrays import Array
from fctn_cli.tensor.fibres import energy, fibre_batches, gram, gram_times
from fctn_cli.tensor.products import mode_product


def principal_axes(tensor: Array, axis: int, precision: DTypeLike | None = None) -> tuple[Array, Array]:
    """Return all of A's squared singular values, largest first, and its left singular vectors."""
    energies, vectors = np.linalg.eigh(gram(tensor, axis, precision))
    return np.maximum(energies[::-1], 0), vectors[:, ::-1]


def fold(tensor: Array, axis: int, width: int, rng: Generator) -> Array:
    """Add A's columns, with random signs, into about `width` columns that have nearly A's Gram matrix."""
    sums: list[Array] = []
    slot = filled = 0
    for fibres in fibre_batches(tensor, axis):
        signed = fibres * (2 * rng.integers(2, size=fibres.shape[1]) - 1).astype(tensor.dtype)
        if filled < width:
            sums.append(signed)
            filled += signed.shape[1]
        else:
            while sums[slot].shape[1] < signed.shape[1]:  # The first batch is as wide as any.
                slot = (slot + 1) % len(sums)
            sums[slot][:, : signed.shape[1]] += signed
            slot = (slot + 1) % len(sums)
    return np.hstack(sums)


def project(tensor: Array, basis: Array, axis: int) -> Array:
    """Return the tensor whose unfolding is basisᵀ·A."""
    return mode_product(tensor, np.ascontiguousarray(basis.T, tensor.dtype), axis)


def rank_within(energies: Array, allowance: float) -> int:
    """Return how many of `energies` must stay, at least one, for the rest to add up to `allowance` or less."""
    return max(1, int(np.count_nonzero(np.cumsum(energies[::-1]) > allowance)))


def power_iterate(tensor: Array, axis: int, start: Array, steps: int, known: Array | None = None) -> Array:
    """Return a basis for (A·Aᵀ − shift)^steps · start, within the complement of the basis `known`.

    The shift stays below half the block's least eigenvalue, where it can only speed convergence.
    """
    basis, shift = _orthonormalise(start, known), 0.0
    for step in range(steps):
        image = gram_times(tensor, axis, basis) - shift * basis
        if known is not None:
            image -= known @ (known.T @ image)
        if 0 < step < steps - 1:
            shift = max(shift, (shift + np.linalg.svd(image, compute_uv=False)[-1]) / 2)
        basis = _orthonormalise(image, known)
    return basis


def track(tensor: Array, axis: int, start: Array) -> Array:
    """Move the columns `start` one power step towards A's leading subspace, and order them, in one pass."""
    return np.linalg.svd(gram_times(tensor, axis, _orthonormalise(start)), full_matrices=False)[0]


def grow(
    tensor: Array, axis: int, allowance: float, next_block: Callable[[Array], Array]
) -> tuple[Array, Array, float]:
    """Add blocks to a basis Q until ‖A − Q·Qᵀ·A‖² ≤ allowance. Return Q, the projected tensor and that error.

    `next_block` is given Q so far, and returns orthonormal columns outside it.
    """
    length = tensor.shape[axis]
    basis, pieces, lost = np.empty((length, 0)), [], energy(tensor)
    while True:
        block = next_block(basis)
        basis = np.hstack([basis, block])
        pieces.append(project(tensor, block, axis))
        lost -= energy(pieces[-1])
        if lost <= allowance or basis.shape[1] == length:
            return basis, pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis), max(lost, 0.0)


def _orthonormalise(columns: Array, known: Array | None = None) -> Array:
    columns = np.asarray(columns, np.float64)
    if known is None or not known.size:
        return np.linalg.qr(columns)[0]
    for _ in range(2):  # Once leaves rounding errors as large as the new directions of a fast-decaying spectrum.
        columns, triangle = np.linalg.qr(columns - known @ (known.T @ columns))
    if np.abs(np.diagonal(triangle)).min() < 0.5:
        # The block had too few new directions, and QR made up the rest from inside `known`.
        return np.linalg.qr(np.hstack([known, columns]))[0][:, known.shape[1] :]
    return columns
