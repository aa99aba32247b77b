"""The balanced (FCTN) unfoldings of a tensor, and shrinkage of their singular values."""

import math
from itertools import combinations

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.tensor.eigen import eigh
from fctn_cli.tensor.penalties import Penalty


def balanced_splits(order: int) -> list[tuple[int, ...]]:
    """The row axes of each balanced unfolding. An unfolding and its transpose count once."""
    splits = combinations(range(order), max(order // 2, 1))
    return [split for split in splits if order % 2 or 0 in split]


def short_and_long_sides(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """The two sides of each balanced unfolding."""
    rows = [math.prod(shape[axis] for axis in split) for split in balanced_splits(len(shape))]
    return [(min(side, math.prod(shape) // side), max(side, math.prod(shape) // side)) for side in rows]


def noise_norm(shape: tuple[int, ...]) -> float:
    """The top singular value that white noise of variance 1 has, on average over the balanced unfoldings."""
    return float(np.sqrt(short_and_long_sides(shape)).sum(1).mean())


def shrink_singular_values(matrix: Array, penalty: Penalty, weight: float, softness: float) -> Array:
    """Return the X that minimises weight·Σ Φ(σᵢ(X)) + ½‖X − matrix‖², Φ's scale being softness·σ₁(matrix).

    Works on the Gram matrix of the short side, so the cost is linear in the long one.
    """
    wide = matrix.shape[0] <= matrix.shape[1]
    short = matrix if wide else matrix.T
    squares, vectors = eigh(short @ short.T)
    values = np.sqrt(np.maximum(squares, 1e-30, dtype=np.float64))
    keep = penalty.prox(values, weight, softness * values[-1]) / values
    kept = vectors[:, keep > 0]
    scaled = kept * keep[keep > 0].astype(matrix.dtype)
    if 2 * kept.shape[1] < len(kept):
        return scaled @ (kept.T @ matrix) if wide else (matrix @ kept) @ scaled.T
    return (scaled @ kept.T) @ matrix if wide else matrix @ (scaled @ kept.T)


def shrink_unfolding(tensor: Array, rows: tuple[int, ...], penalty: Penalty, weight: float, softness: float) -> Array:
    """Shrink the unfolding whose rows run over the axes `rows`, and fold it back."""
    columns = tuple(axis for axis in range(tensor.ndim) if axis not in rows)
    if tensor.ndim - 1 in rows:  # the transpose has the same singular values, and keeps the last axis contiguous
        rows, columns = columns, rows
    moved = tensor.transpose(rows + columns)
    matrix = moved.reshape(math.prod(moved.shape[: len(rows)]), -1)
    shrunk = shrink_singular_values(matrix, penalty, weight, softness)
    return shrunk.reshape(moved.shape).transpose(np.argsort(rows + columns))
