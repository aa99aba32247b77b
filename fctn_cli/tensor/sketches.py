"""Random sketches: the product A·Ω of a tensor's unfolding A along one axis with a random matrix Ω.

A sketch takes (tensor, axis, width, rng) and returns a matrix of shape (length of the axis, width).
The width is at most the number of A's columns. No sketch holds the whole of Ω.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from fctn_cli.arrays import Array
from fctn_cli.tensor.fibres import fibre_batches
from fctn_cli.tensor.products import mode_product

Sketch: TypeAlias = Callable[[Array, int, int, Generator], Array]
Distribution: TypeAlias = Callable[[Generator, tuple[int, int]], Array]

# Kronecker columns made for each one kept. More cost time; fewer repeat directions when another axis has low rank.
KRONECKER_SURPLUS = 4


def _gaussian(rng: Generator, shape: tuple[int, int]) -> Array:
    return rng.standard_normal(shape, np.float32)


def _uniform(rng: Generator, shape: tuple[int, int]) -> Array:
    return 2 * rng.random(shape, np.float32) - 1


def _dense(draw: Distribution, tensor: Array, axis: int, width: int, rng: Generator) -> Array:
    """Ω has independent entries, drawn a batch of rows at a time."""
    sketch = np.zeros((tensor.shape[axis], width), tensor.dtype)
    for fibres in fibre_batches(tensor, axis):
        sketch += fibres @ draw(rng, (fibres.shape[1], width))
    return sketch


def _khatri_rao(draw: Distribution, tensor: Array, axis: int, width: int, rng: Generator) -> Array:
    """Each column of Ω is a Kronecker product of random vectors, one for each other axis."""
    longest, *rest = _other_axes(tensor, axis)
    # No more columns at once than the axis they replace, so that nothing outgrows the tensor.
    group = tensor.shape[longest]
    columns = []
    for start in range(0, width, group):
        count = min(group, width - start)
        partial_sum = mode_product(tensor, draw(rng, (count, group)).astype(tensor.dtype), longest)
        labels = list(range(tensor.ndim))
        for other in rest:
            kept = [label for label in labels if label != other]
            vectors = draw(rng, (count, tensor.shape[other]))
            partial_sum, labels = np.einsum(partial_sum, labels, vectors, [longest, other], kept), kept
        columns.append(partial_sum if axis < longest else partial_sum.T)
    return np.hstack(columns)


def _kronecker_srft(tensor: Array, axis: int, width: int, rng: Generator) -> Array:
    """Ω is `width` columns of a Kronecker product of subsampled randomized Fourier transforms."""
    others = _other_axes(tensor, axis)
    samples = dict.fromkeys(others, 1)
    wanted = min(KRONECKER_SURPLUS * width, tensor.size // tensor.shape[axis])
    while math.prod(samples.values()) < wanted:
        samples[min((other for other in others if samples[other] < tensor.shape[other]), key=samples.__getitem__)] += 1
    for other in others:
        tensor = mode_product(tensor, _srft(samples[other], tensor.shape[other], rng).astype(tensor.dtype), other)
    columns = np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)
    return columns[:, rng.choice(columns.shape[1], width, replace=False)]


def _srft(samples: int, length: int, rng: Generator) -> Array:
    """Random rows of the Hartley transform, the Fourier transform's real form, after random signs."""
    angles = np.outer(rng.choice(length, samples, replace=False), np.arange(length)) * (2 * np.pi / length)
    return (np.cos(angles) + np.sin(angles)) * rng.choice([-1.0, 1.0], length) / math.sqrt(samples)


def _other_axes(tensor: Array, axis: int) -> list[int]:
    """Longest first, because contracting that one leaves the least for the rest to do."""
    return sorted((other for other in range(tensor.ndim) if other != axis), key=lambda other: -tensor.shape[other])


SKETCHES: dict[str, Sketch] = {
    "gaussian": partial(_dense, _gaussian),
    "kr-gaussian": partial(_khatri_rao, _gaussian),
    "uniform": partial(_dense, _uniform),
    "kr-uniform": partial(_khatri_rao, _uniform),
    "kronecker-srft": _kronecker_srft,
}
