"""Local means across a picture."""

from functools import lru_cache

import numpy as np

from fctn_cli.arrays import Array


@lru_cache(maxsize=8)
def blur_matrix(length: int, width: float) -> Array:
    """The Gaussian mean of that standard deviation along an axis, one position to a row."""
    index = np.arange(length)
    kernel = np.exp(-0.5 * np.minimum(((index[:, None] - index) / width) ** 2, 60))
    return (kernel / kernel.sum(1, keepdims=True)).astype(np.float32)
