"""A mosaic: a pattern of filters lets each pixel see one band. The operator is the mask that the pattern gives."""

from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array, Grid, Region, spelled_out


@dataclass(frozen=True)
class FilterArray:
    """`pattern` is a square of positions along `axis`. It repeats from the cube's first pixel on."""

    axis: int  # in the order rows × columns × the rest
    pattern: Array

    @property
    def overlaps(self) -> dict[int, int]:
        """What neighbouring blocks must share along each axis."""
        return dict.fromkeys((0, 1), 4 * len(self.pattern))

    def part(self, index: tuple[slice | Array, ...]) -> "FilterArray":
        return self.shifted(*(-each.start if isinstance(each, slice) else -int(each[0]) for each in index[:2]))

    def shifted(self, down: int, right: int) -> "FilterArray":
        return replace(self, pattern=np.roll(self.pattern, (down, right), (0, 1)))

    def mask(self, shape: tuple[int, ...]) -> Array:
        """Which entries of bands × rows × columns are measured."""
        rows, columns = (np.arange(length) % len(self.pattern) for length in shape[1:])
        return np.asarray(self.pattern[rows[:, None], columns] == np.arange(shape[0])[:, None, None])


class Phases:
    """A mosaic's samples as small, whole pictures: in place of the bands, one for each place in the pattern."""

    def __init__(self, cube: Grid, filters: FilterArray) -> None:
        self._cube, self._filters, self._period, self.dtype = cube, filters, len(filters.pattern), cube.dtype
        self.shape = tuple(
            length // self._period if axis < 2 else filters.pattern.size if axis == filters.axis else length
            for axis, length in enumerate(cube.shape)
        )

    def __getitem__(self, region: Region, /) -> Array:
        region, period, axis = spelled_out(region, self.shape), self._period, self._filters.axis
        wider = [slice(part.start * period, part.stop * period) for part in region[:2]]
        values = self._cube[(*wider, *region[2:axis], slice(None), *region[axis + 1 :])]
        places = list(np.ndenumerate(self._filters.pattern))[region[axis]]
        return np.stack([values[i::period, j::period].take(band, axis) for (i, j), band in places], axis)
