"""From a block's core and factors to its values. The encoder checks its error with this same code."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from fctn_cli.arrays import Array
from fctn_cli.compression.coding.reflectors import restore_factor
from fctn_cli.compression.cosines import lapped_basis
from fctn_cli.compression.encoded import LEARNED, Scaling
from fctn_cli.tensor.products import mode_product


def cosine_factor(length: int, segments: int) -> Array | None:
    """Return a cosine basis. Segments of one entry give the identity, which is None."""
    return None if segments == length else lapped_basis(length, segments)


def restore_factors(
    shape: Sequence[int], ranks: Sequence[int], segments: Sequence[int], reflectors: Sequence[Array | None]
) -> list[Array | None]:
    """Return each axis's factor. A learned one comes from its integers, where None stands for zeros."""
    return [
        restore_factor(np.zeros((length, rank)) if integers is None else integers)
        if count == LEARNED
        else cosine_factor(length, count)
        for length, rank, count, integers in zip(shape, ranks, segments, reflectors, strict=True)
    ]


def synthesize(
    core: Array, factors: Sequence[Array | None], rows: slice | Array, scaling: Scaling, dtype: DTypeLike
) -> Array:
    """Return the given rows of a block. `core` is in steps, and factors may have columns to spare."""
    values = core[rows] if factors[0] is None else mode_product(core, factors[0][rows, : len(core)], 0)
    for axis, factor in enumerate(factors):
        if axis and factor is not None:
            values = mode_product(values, factor[:, : core.shape[axis]], axis)
    values = values * scaling.step
    values += scaling.offset
    return np.clip(values, scaling.low, scaling.high, out=values).astype(dtype, copy=False)
