"""An array as a clip: frames × channels × rows × columns. Without a `frame_axis` it is a single frame."""

import numpy as np

from fctn_cli.arrays import Array

MOST_COLOURS = 4  # an axis this short is taken for the channels of a picture


def as_clip(array: Array, frame_axis: int | None) -> Array:
    moved = array[None] if frame_axis is None else np.moveaxis(array, frame_axis, 0)
    return np.ascontiguousarray(moved).reshape(len(moved), -1, *array.shape[-2:])


def from_clip(clip: Array, frame_axis: int | None, shape: tuple[int, ...]) -> Array:
    """The array of that `shape` whose clip this is."""
    if frame_axis is None:
        return clip.reshape(shape)
    others = (length for axis, length in enumerate(shape) if axis != frame_axis)
    return np.ascontiguousarray(np.moveaxis(clip.reshape(len(clip), *others), 0, frame_axis))
