"""The discrete cosine transform's basis, to the full precision of float64. Stored archives depend on its values."""

import numpy as np

from fctn_cli.arrays import Array


def dct_basis(length: int) -> Array:
    """Return the orthonormal DCT-II's basis vectors as columns: √(c/n)·cos(π(i + ½)k/n), with c = 1 for k = 0, else 2.

    The angles are reduced to one period in integers, so that long axes lose no precision.
    """
    indices = np.arange(length)
    table = np.cos(0.5 * np.pi / length * np.arange(4 * length))
    return table[np.outer(2 * indices + 1, indices) % (4 * length)] * np.sqrt(np.where(indices, 2, 1) / length)
