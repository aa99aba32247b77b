"""A learned factor, stored as integer Householder vectors in the cosine domain.

However coarse the integers, the factor that they give is orthonormal, and a square factor needs only
half its entries. Smooth columns have few large cosine coefficients. A column of zeros stands for a cosine.
"""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compression.cosines import from_cosines, to_cosines


def quantize_factor(factor: Array, precisions: Array) -> Array:
    """Return integers, shaped like `factor`, that keep its column j to about 1/precisions[j] in each entry.

    Column j holds length − j numbers, then zeros. The factor comes back with some columns negated.
    """
    rows = np.ascontiguousarray(to_cosines(factor.astype(np.float64)).T)
    integers = np.zeros(factor.shape, np.int64)
    for column, precision in enumerate(precisions):
        direction = rows[column, column:]
        rounded = np.rint(direction * np.copysign(precision, direction[0]))
        integers[: len(rounded), column] = rounded
        # Later columns see the reflection that the decoder will use, so rounding errors do not add up.
        normal, later = _unit_normal(rounded), rows[column + 1 :, column:]
        later -= np.outer(2 * (later @ normal), normal)
    return integers


def restore_factor(integers: Array) -> Array:
    """Return the factor that `integers` stands for. Its first columns depend on the first integers alone."""
    length, rank = integers.shape
    normals = np.zeros((length, rank))
    for column in range(rank):
        normals[column:, column] = _unit_normal(integers[: length - column, column])
    # The product of all the reflections is I − N·T⁻¹·Nᵀ.
    triangle = np.triu(normals.T @ normals, 1) + np.eye(rank) / 2
    return from_cosines(np.eye(length, rank) - normals @ np.linalg.solve(triangle, normals[:rank].T))


def _unit_normal(direction: Array) -> Array:
    """Return the normal of the mirror that swaps the first axis with −direction, given direction[0] ≥ 0."""
    normal = direction.astype(np.float64)
    normal[0] += np.linalg.norm(normal) or 1
    return normal / np.linalg.norm(normal)
