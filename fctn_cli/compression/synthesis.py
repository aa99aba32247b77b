"""From a block's core and factors to its values. The encoder checks its error with this same code."""

from collections.abc import Callable, Sequence

import numpy as np

from fctn_cli.arrays import Array, Region, extent
from fctn_cli.compression.coding.reflectors import restore_factor
from fctn_cli.compression.cosines import lapped_basis
from fctn_cli.compression.encoded import LEARNED, Scaling
from fctn_cli.compression.layout import grid_regions, piece_counts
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


def reaching(
    factors: Sequence[Array | None], ranks: Sequence[int], segments: Sequence[int], region: Region
) -> tuple[Region, list[Array | None]]:
    """Return the part of the core that a region depends on, in its coded shape, and the factors between the two.

    Factors may have columns to spare.
    """
    needed, cropped = [], []
    for factor, rank, count, rows in zip(factors, ranks, segments, region, strict=True):
        count = max(1, count)
        if factor is None:
            span, crop = rows, None
        else:
            waves = factor[rows, :rank].reshape(-1, rank // count, count)
            met = np.flatnonzero(waves.any(axis=(0, 1))) if count > 1 else [0]
            span = slice(int(met[0]), int(met[-1]) + 1)
            crop = waves[:, :, span].reshape(len(waves), -1)
        needed += [slice(0, rank // count), span]
        cropped.append(crop)
    return tuple(needed), cropped


def synthesize(core: Array, factors: Sequence[Array | None], scaling: Scaling) -> Array:
    """Return the values of a core, which is in steps and may be in its coded shape."""
    if core.ndim > len(factors):
        core = core.reshape([a * b for a, b in zip(core.shape[::2], core.shape[1::2], strict=True)])
    values = core
    for axis, factor in enumerate(factors):
        if factor is not None:
            values = mode_product(values, factor[:, : core.shape[axis]], axis)
    values = np.multiply(values, scaling.step, out=None if values is core else values)
    values += scaling.offset
    return np.clip(values, scaling.low, scaling.high, out=values)


class Product:
    """A block's Tucker product, piece by piece. `core` gives a region of the core in its coded shape, in steps."""

    def __init__(
        self,
        core: Callable[[Region], Array] | None,
        factors: Sequence[Array | None],
        shape: Sequence[int],
        ranks: Sequence[int],
        segments: Sequence[int],
        scaling: Scaling,
    ) -> None:
        self._core, self._layout, self._scaling = core, (factors, ranks, segments), scaling
        self._shape = shape

    @property
    def pieces(self) -> list[Region]:
        """The regions in which an archive of the newest version is expanded."""
        _, ranks, segments = self._layout
        return grid_regions(self._shape, piece_counts(self._shape, segments, ranks))

    def needed_for(self, region: Region) -> Region:
        return reaching(*self._layout, region)[0]

    def __getitem__(self, region: Region) -> Array:
        if self._core is None:  # it is all zeros
            scaling = self._scaling
            return np.full(extent(region), min(max(scaling.offset, scaling.low), scaling.high))
        needed, factors = reaching(*self._layout, region)
        return synthesize(self._core(needed), factors, self._scaling)
