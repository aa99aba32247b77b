"""Which axis of an array counts the frames, and which make the channels. A patch spans the channels of one frame."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import Axis
from fctn_cli.recovery.priors.motion.clips import MOST_COLOURS, as_clip, from_clip
from fctn_cli.tensor.transforms import apply_along

MOST_CHANNELS = 12  # of the learned band subspace; the start's part outside it is left as it is
MANY_BANDS, ALIKE = 64, 0.9  # a lone axis this long is spectral if three components hold this share of the edges
SAMPLED_PIXELS = 5_000  # to learn a subspace from


def frame_axes(start: Array, axes: tuple[Axis, ...]) -> list[int | None]:
    """The axes that could count the frames, the likeliest first. None makes all pictures the channels of one frame.

    Roles set only the order, as they may have been guessed from the shape.
    """

    def spectral(place: int) -> bool:
        if axes[place].role == "time" or start.ndim > 3 or len(start) < MANY_BANDS:
            return axes[place].role == "band"
        powers = _components(start[None])[0]
        return bool(powers[:3].sum() > ALIKE * powers.sum())

    places = [k for k in range(start.ndim - 2) if start.shape[k] > MOST_COLOURS or axes[k].role in ("time", "depth")]
    places.sort(key=lambda place: (axes[place].role != "time", -place))
    bands = list(filter(spectral, places))
    return [*(place for place in places if place not in bands), None, *bands]


class Layout:
    """Takes arrays in standard units, where data = level + scale·standard, to clips and back.

    In a clip all frames share one level and scale for each channel, or a patch would not equal its match.
    """

    def __init__(self, shape: tuple[int, ...], frame_axis: int | None, level: Array, scale: Array | None) -> None:
        self.shape, self.frame_axis = shape, frame_axis
        pictures = (np.broadcast_to(each, (*shape[:-2], 1, 1)) for each in (level, 1 if scale is None else scale))
        level, scale = (as_clip(each.astype(np.float32), frame_axis) for each in pictures)
        common = scale.mean(0)
        self._level = (level - level.mean(0)) / common
        self._scale = scale / common

    def clip(self, standard: Array) -> Array:
        return as_clip(standard, self.frame_axis) * self._scale + self._level

    def standard(self, clip: Array) -> Array:
        return from_clip((clip - self._level) / self._scale, self.frame_axis, self.shape)

    def standard_at(self, clip: Array, index: Array) -> Array:
        """The entries of `standard(clip)` at the flat positions `index`."""
        order = sorted(range(len(self.shape)), key=lambda axis: axis != self.frame_axis)
        position = np.unravel_index(index, self.shape)
        moved = np.ravel_multi_index([position[axis] for axis in order], [self.shape[axis] for axis in order])
        picture = moved // (self.shape[-2] * self.shape[-1])
        return (clip.ravel()[moved] - self._level.ravel()[picture]) / self._scale.ravel()[picture]


class Subspace:
    """The leading principal components of a clip's channels, learned from its edges."""

    def __init__(self, clip: Array) -> None:
        self.basis = np.ascontiguousarray(_components(clip)[1][:MOST_CHANNELS])
        whole = len(self.basis) == clip.shape[1]
        self._rest = None if whole else clip - apply_along(self.project(clip), self.basis.T, 1)

    def project(self, clip: Array) -> Array:
        return apply_along(clip, self.basis, 1)

    def expand(self, components: Array) -> Array:
        clip = apply_along(components, self.basis.T, 1)
        return clip if self._rest is None else np.add(clip, self._rest, out=clip)


def _components(clip: Array) -> tuple[Array, Array]:
    """The descending powers and the directions (rows) of the channels' differences between diagonal neighbours."""
    step = max(round((clip[:, 0].size / SAMPLED_PIXELS) ** 0.5), 1)
    differences = clip[..., 1::step, 1::step] - clip[..., :-1:step, :-1:step]
    edges = np.moveaxis(differences, 1, 0).reshape(clip.shape[1], -1)
    if len(edges) > edges.shape[1]:
        vectors, values, _ = np.linalg.svd(edges, full_matrices=False)
        return values**2, vectors.T
    powers, vectors = np.linalg.eigh(edges @ edges.T)
    return powers[::-1], vectors.T[::-1]
