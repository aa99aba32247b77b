"""Products along one mode of a C-ordered tensor, without a transposed copy of it."""

import math

import numpy as np

from fctn_cli.arrays import Array

LARGE_MATRIX = 1 << 16  # Entries from which BLAS takes long to pack a matrix,
THIN_STACK = 32  # and the fewest fibres that pay for packing it once.
GATHERED_FIBRES = 1024  # Thinner stacks are gathered into products of this many fibres, which stay in cache.


def mode_product(tensor: Array, matrix: Array, axis: int, out: Array | None = None) -> Array:
    """Apply `matrix` (new × old) to every fibre along `axis`. `out` is C-ordered and is not `tensor`."""
    before, after = math.prod(tensor.shape[:axis]), math.prod(tensor.shape[axis + 1 :])
    new, old = matrix.shape
    if out is None:
        out = np.empty((*tensor.shape[:axis], new, *tensor.shape[axis + 1 :]), np.result_type(tensor, matrix))
    if after == 1:
        np.matmul(tensor.reshape(before, old), matrix.T, out=out.reshape(before, new))
    elif matrix.size >= LARGE_MATRIX and 1 < after < THIN_STACK:  # as along the columns of a colour photo
        stack, products = tensor.reshape(before, old, after), out.reshape(before, new, after)
        step = GATHERED_FIBRES // after
        for start in range(0, before, step):
            fibres = stack[start : start + step].transpose(0, 2, 1).reshape(-1, old)
            products[start : start + step] = (fibres @ matrix.T).reshape(-1, after, new).transpose(0, 2, 1)
    else:
        np.matmul(matrix, tensor.reshape(before, old, after), out=out.reshape(before, new, after))
    return out
