"""What lies around an entry: within its picture, and at its pixel in the others."""

from functools import lru_cache

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import PIECE_ENTRIES, in_pieces


def seen_pixels(known: Array) -> Array:
    """Rows × columns: whether any picture has a sample there."""
    return np.asarray(known.reshape(-1, *known.shape[-2:]).any(0))


def blurred(pictures: Array, *spacings: int) -> Array:
    """Filter the last two axes with (1, 2, 1) / 4, with the taps at each of `spacings` in turn: the à trous scheme.

    Spacings 1, 2, 4, … approach a Gaussian whose variance is half the sum of their squares. At an edge, a pixel
    stands in for the neighbour that it lacks.
    """
    if spacings and pictures.ndim > 2 and pictures.size > 2 * PIECE_ENTRIES:  # a few pictures at a time stay in cache
        stack = pictures.reshape(-1, *pictures.shape[-2:])
        parts = in_pieces(lambda part: _blurred(stack[part], spacings), len(stack), stack[0].size)
        return np.concatenate(parts).reshape(pictures.shape)
    return _blurred(pictures, spacings)


def _blurred(pictures: Array, spacings: tuple[int, ...]) -> Array:
    for spacing in spacings:
        for axis in (-2, -1):
            if spacing < pictures.shape[axis]:
                total = pictures + pictures
                lines, sums = pictures.swapaxes(0, axis), total.swapaxes(0, axis)
                sums[spacing:] += lines[:-spacing]
                sums[:spacing] += lines[:spacing]
                sums[:-spacing] += lines[spacing:]
                sums[-spacing:] += lines[-spacing:]
                total *= np.float32(0.25)
                pictures = total
    return pictures


@lru_cache(maxsize=8)
def blur_matrix(length: int, width: float) -> Array:
    """The Gaussian mean of that standard deviation along an axis, one position to a row."""
    index = np.arange(length)
    kernel = np.exp(-0.5 * np.minimum(((index[:, None] - index) / width) ** 2, 60))
    return (kernel / kernel.sum(1, keepdims=True)).astype(np.float32)
