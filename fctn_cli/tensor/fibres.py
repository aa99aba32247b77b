"""Products with a tensor's unfolding A along one axis, made from batches of its columns (the fibres)."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import DTypeLike

from fctn_cli.arrays import Array
from fctn_cli.parallel import each

BATCH_ENTRIES = 1 << 18  # Larger batches make fewer BLAS calls; smaller ones stay in cache.
BATCHES_AT_ONCE = 4  # That the threads share. Each may be a copy.
FEWEST_FIBRES = 1024  # On a long axis, thinner batches would spend their time adding up the results.


def fibre_batches(tensor: Array, axis: int) -> Iterator[Array]:
    """Yield A's columns, in order, as matrices. Each is a view or a small copy."""
    before, length, after = math.prod(tensor.shape[:axis]), tensor.shape[axis], math.prod(tensor.shape[axis + 1 :])
    count = max(FEWEST_FIBRES, BATCH_ENTRIES // length)
    stack = tensor.reshape(before, length, after)
    if 2 * after > count:
        for matrix in stack:
            for start in range(0, after, count):
                yield matrix[:, start : start + count]
    else:
        step = count // after
        for start in range(0, before, step):
            yield stack[start : start + step].transpose(1, 0, 2).reshape(length, -1)


def gram(tensor: Array, axis: int, precision: DTypeLike | None = None) -> Array:
    """Return A·Aᵀ in float64. Batches are multiplied in `precision`, by default the tensor's own."""
    total, batches = np.zeros((tensor.shape[axis],) * 2), fibre_batches(tensor, axis)

    def product(batch: Array) -> Array:
        fibres = np.asarray(batch, precision)
        return fibres @ fibres.T

    while group := list(islice(batches, BATCHES_AT_ONCE if total.size <= BATCH_ENTRIES else 1)):
        for part in each(product, group):
            total += part
    return total


def gram_times(tensor: Array, axis: int, basis: Array) -> Array:
    """Return A·Aᵀ·basis in float64, in one pass over the tensor and without forming A·Aᵀ."""
    total = np.zeros(basis.shape)
    rows = np.ascontiguousarray(basis.T, tensor.dtype)
    for fibres in fibre_batches(tensor, axis):
        total += fibres @ (rows @ fibres).T
    return total


def energy(tensor: Array) -> float:
    """Return ‖tensor‖², summed in batches so that float32 rounding does not build up."""
    flat = tensor.reshape(-1)
    batches = (flat[start : start + BATCH_ENTRIES] for start in range(0, flat.size, BATCH_ENTRIES))
    return math.fsum(float(batch @ batch) for batch in batches)
