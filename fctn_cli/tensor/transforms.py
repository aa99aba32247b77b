"""Separable transforms as matrix products, which beat an FFT at the sizes of blocks and take any basis."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import PIECE_ENTRIES, in_pieces
from fctn_cli.tensor.dct import dct_basis
from fctn_cli.tensor.products import mode_product

LONGEST_MATRIX = 640  # along a longer axis an FFT is faster than the DCT's matrix, and needs no table
PASS_MULTIPLICATIONS = 40  # of a matrix product take as long as one entry of a pass over memory


@lru_cache(maxsize=32)
def dct_matrix(length: int) -> Array:
    """The orthonormal DCT-II, one frequency to a row."""
    return np.ascontiguousarray(dct_basis(length).T, np.float32)


def along(vector: Array, axis: int, order: int) -> Array:
    """Shape `vector` so that it broadcasts along `axis` of a tensor of that `order`."""
    return vector.reshape([-1 if a == axis % order else 1 for a in range(order)])


def apply_along(tensor: Array, matrix: Array, axis: int) -> Array:
    """`mode_product` on all threads."""
    axis %= tensor.ndim
    new, old = matrix.shape
    before, after = math.prod(tensor.shape[:axis]), math.prod(tensor.shape[axis + 1 :])
    width = max(new, old, new * old // PASS_MULTIPLICATIONS)  # a fibre's work, in entries of a pass over memory
    if before * width * after < 1.5 * PIECE_ENTRIES:
        return mode_product(tensor, matrix, axis)
    source, out = tensor.reshape(before, old, after), np.empty((before, new, after), tensor.dtype)
    if before >= after or width * after < PIECE_ENTRIES:
        in_pieces(lambda part: mode_product(source[part], matrix, 1, out[part]), before, width * after)
    else:
        in_pieces(lambda part: np.matmul(matrix, source[..., part], out=out[..., part]), after, width * before)
    return out.reshape(*tensor.shape[:axis], new, *tensor.shape[axis + 1 :])


def transform(tensor: Array, matrices: Sequence[Array], *, transposed: bool = False) -> Array:
    """Apply one matrix, or its transpose, along each of the last axes of `tensor`.

    The axes go in the order that takes the fewest multiplications: those that shrink most first.
    """
    matrices = [matrix.T for matrix in matrices] if transposed else matrices
    if _fits_in_pieces(tensor, matrices):
        return _transform_in_cache(tensor, matrices)
    steps = list(enumerate(matrices, tensor.ndim - len(matrices)))[:: 1 if transposed else -1]
    for axis, matrix in sorted(steps, key=lambda step: 1 / step[1].shape[1] - 1 / len(step[1])):
        tensor = apply_along(tensor, matrix, axis)
    return tensor


def cosine_transform(tensor: Array, *, inverse: bool = False) -> Array:
    """The orthonormal DCT-II along every axis, in memory that is linear in the length of each."""
    if max(tensor.shape) <= LONGEST_MATRIX:
        return transform(tensor, [dct_matrix(length) for length in tensor.shape], transposed=inverse)
    for axis, length in enumerate(tensor.shape):
        if length > LONGEST_MATRIX:
            tensor = _fast_cosines(tensor, axis, inverse)
        else:
            tensor = apply_along(tensor, dct_matrix(length).T if inverse else dct_matrix(length), axis)
    return tensor


def _fast_cosines(tensor: Array, axis: int, inverse: bool) -> Array:
    from scipy.fft import dct, idct

    fibres = tensor.reshape(math.prod(tensor.shape[:axis]), tensor.shape[axis], -1)
    out, cut = np.empty(fibres.shape, fibres.dtype), 0 if len(fibres) >= fibres.shape[2] else 2

    def piece(part: slice) -> None:
        where = (*[slice(None)] * cut, part)
        out[where] = (idct if inverse else dct)(fibres[where], axis=1, norm="ortho")

    in_pieces(piece, fibres.shape[cut], fibres.size // fibres.shape[cut])
    return out.reshape(tensor.shape)


def _fits_in_pieces(tensor: Array, matrices: Sequence[Array]) -> bool:
    """Whether this is one large stack of many pictures, and keeps its shape."""
    stacked = tensor.size == math.prod(tensor.shape[-len(matrices) :]) and math.prod(tensor.shape[:-2]) >= 8
    return stacked and tensor.size > 2 * PIECE_ENTRIES and all(len(matrix) == matrix.shape[1] for matrix in matrices)


def _transform_in_cache(tensor: Array, matrices: Sequence[Array]) -> Array:
    """Two passes over memory in place of one for each axis: picture by picture, then pixel by pixel."""
    *others, rows, columns = matrices
    pictures = tensor.reshape(-1, *tensor.shape[-2:])
    out = np.empty_like(pictures)
    pixels = out.reshape(*map(len, others), -1)

    def across(part: slice) -> None:
        mode_product(mode_product(pictures[part], columns, 2), rows, 1, out[part])

    def through(part: slice) -> None:
        piece = pixels[..., part]
        for axis, matrix in enumerate(others[:-1]):
            piece = mode_product(piece, matrix, axis)
        np.matmul(others[-1], piece, out=pixels[..., part])

    in_pieces(across, len(pictures), pictures[0].size)
    in_pieces(through, pixels.shape[-1], len(pictures))
    return out.reshape(tensor.shape)
