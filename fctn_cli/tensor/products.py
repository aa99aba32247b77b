"""Products along one mode of a C-ordered tensor, without transposed copies."""

import math

import numpy as np

from fctn_cli.arrays import Array


def mode_product(tensor: Array, matrix: Array, axis: int, out: Array | None = None) -> Array:
    """Apply `matrix` (new × old) to every fibre along `axis`. `out` is C-ordered and is not `tensor`."""
    before, after = math.prod(tensor.shape[:axis]), math.prod(tensor.shape[axis + 1 :])
    new, old = matrix.shape
    if out is None:
        out = np.empty((*tensor.shape[:axis], new, *tensor.shape[axis + 1 :]), np.result_type(tensor, matrix))
    if after == 1:
        np.matmul(tensor.reshape(before, old), matrix.T, out=out.reshape(before, new))
    else:
        np.matmul(matrix, tensor.reshape(before, old, after), out=out.reshape(before, new, after))
    return out
