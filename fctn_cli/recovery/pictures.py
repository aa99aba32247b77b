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
        out = np.empty(stack.shape, np.result_type(stack, np.float32))
        in_pieces(lambda part: np.copyto(out[part], _blurred(stack[part], spacings)), len(stack), 2 * stack[0].size)
        return out.reshape(pictures.shape)
    return _blurred(pictures, spacings)


def _blurred(pictures: Array, spacings: tuple[int, ...]) -> Array:
    steps = [(spacing, axis) for spacing in spacings for axis in (-2, -1) if spacing < pictures.shape[axis]]
    if not steps:
        return pictures
    pictures = np.multiply(pictures, np.float32(0.25 ** len(steps)), order="C")
    pairs, total = np.empty(pictures.size, pictures.dtype), np.empty_like(pictures)
    for spacing, axis in steps:
        # (1, 2, 1) is (1, 1) twice. That runs over the flat array, which is fastest, and the edges are mended after.
        flat, shift, length = (
            pictures.ravel(),
            spacing * (pictures.shape[-1] if axis == -2 else 1),
            pictures.shape[axis],
        )
        sums = np.add(flat[:-shift], flat[shift:], out=pairs[:-shift])
        np.add(sums[:-shift], sums[shift:], out=total.ravel()[shift:-shift])
        lines, out, edge = pictures.swapaxes(0, axis), total.swapaxes(0, axis), min(spacing, length - spacing)
        out[:edge] = 3 * lines[:edge] + lines[spacing : spacing + edge]
        out[-edge:] = 3 * lines[-edge:] + lines[-edge - spacing : -spacing]
        if edge < spacing:
            out[edge:spacing] = 4 * lines[edge:spacing]
        pictures, total = total, pictures
    return pictures


@lru_cache(maxsize=8)
def blur_matrix(length: int, width: float) -> Array:
    """The Gaussian mean of that standard deviation along an axis, one position to a row."""
    index = np.arange(length)
    kernel = np.exp(-0.5 * np.minimum(((index[:, None] - index) / width) ** 2, 60))
    return (kernel / kernel.sum(1, keepdims=True)).astype(np.float32)
