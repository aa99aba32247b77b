"""Coarse bands: each of their samples is the mean of a square cell of the finest pixels.

They lie in the cube with each sample repeated over its cell, so that all else can treat them as any other band.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array


@dataclass(frozen=True)
class Averaging:
    """`ratios` has the side of a cell for each band along `axis`. A cell of every band begins at pixel `corner`."""

    axis: int  # in the order rows × columns × the rest
    ratios: tuple[int, ...]
    corner: tuple[int, int] = (0, 0)

    @property
    def overlaps(self) -> dict[int, int]:
        """What neighbouring blocks must share along each axis: at least one whole cell."""
        return dict.fromkeys((0, 1), 3 * math.lcm(*self.ratios))

    def cells(self, shape: tuple[int, ...]) -> dict[int, Array]:
        """Along rows and columns, the number of the cell of all bands that each position lies in."""
        side = math.lcm(*self.ratios)
        return {axis: (np.arange(shape[axis]) + -self.corner[axis] % side) // side for axis in (0, 1)}

    def part(self, index: tuple[slice | Array, ...]) -> "Averaging":
        top, left = (each.start if isinstance(each, slice) else int(each[-1]) + 1 - len(each) for each in index[:2])
        ratios = tuple(np.array(self.ratios)[index[self.axis]].tolist())
        return replace(self, ratios=ratios, corner=(self.corner[0] - top, self.corner[1] - left))

    def padded(self, pictures: Array, ratio: int) -> tuple[Array, tuple[slice, slice]]:
        """`pictures`, with their edges repeated until they are whole cells; and where they lie in that."""
        before, sides = [-start % ratio for start in self.corner], pictures.shape[-2:]
        widths = [(first, -(first + side) % ratio) for first, side in zip(before, sides, strict=True)]
        rows, columns = (slice(first, first + side) for first, side in zip(before, sides, strict=True))
        return np.pad(pictures, [(0, 0)] * (pictures.ndim - 2) + widths, "edge"), (rows, columns)


def averaged(pictures: Array, ratio: int) -> Array:
    """The operator: the mean of each cell of the last two axes, which hold whole cells."""
    rows = sum(pictures[..., k::ratio, :] for k in range(1, ratio)) + pictures[..., ::ratio, :]
    return (sum(rows[..., k::ratio] for k in range(1, ratio)) + rows[..., ::ratio]) / ratio**2


def repeated(cells: Array, ratio: int) -> Array:
    """Each value over its whole cell. This is ratio² times the operator's adjoint."""
    return cells.repeat(ratio, -2).repeat(ratio, -1)
