"""Takes patches from all over a cube, for its noise to be measured in bounded time and memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array, Grid, Region
from fctn_cli.recovery.calibration.lines.search import Lines, picture_groups
from fctn_cli.recovery.calibration.noise.probe import SIDE
from fctn_cli.recovery.measurement.outliers import plausible
from fctn_cli.recovery.measurement.sensor import mended

SAMPLE_ENTRIES, FEWEST_PIXELS = 120_000, 1024  # the latter measure a picture's level to 3%
FARTHEST = 1000  # times the range: the squares of wilder values could overflow
MOST_PICTURES = 256  # that are probed together
MOST_PATCHES, SMALLEST_PATCH = 16, 16
WIDE_PIXELS, WIDE_ENTRIES, WIDE_PICTURES = 200_000, 600_000, 16  # of the sample in which flat blocks are looked for


@dataclass(frozen=True)
class Sampler:
    """`observed` is rows × columns × the rest, with samples from `low` to `high` at the pixels `seen`."""

    observed: Grid
    seen: Array
    low: float
    high: float
    lines: Lines

    @classmethod
    def of(cls, observed: Grid, limits: tuple[float, float], seen: Array) -> "Sampler":
        """The range is `limits`, unless they are far outside the bulk of the samples, as an undeclared −9999 is."""
        patches, groups = _layout(observed.shape, seen)
        some = [observed[patch + group].ravel() for group in groups[:: 1 + len(groups) // 3] for patch in patches]
        values = np.concatenate([limits[:1], *some, limits[1:]])
        values = values[plausible(values)]
        return cls(observed, seen, float(values.min()), float(values.max()), Lines.none(observed.shape))

    def __iter__(self) -> Iterator[tuple[Region, Array]]:
        """Each group of pictures that has samples, and its patches side by side, as … × rows × columns."""
        patches, groups = _layout(self.observed.shape, self.seen)
        for group in groups:
            sample = np.concatenate([self._read(patch + group) for patch in patches], -1)
            if np.isfinite(sample).any():
                yield group, sample

    def wide(self) -> tuple[Region, Array]:
        """A few pictures from the middle of the cube, and more of their pixels: patches × pictures × rows × columns."""
        groups = list(picture_groups(self.observed.shape[2:], WIDE_PICTURES))
        group = groups[len(groups) // 2]
        count = np.empty(self.observed.shape[2:], bool)[group].size
        patches = _patches(self.seen, min(WIDE_PIXELS, WIDE_ENTRIES // count))
        stack = np.stack([self._read(patch + group) for patch in patches])
        return group, stack.reshape(len(stack), count, *stack.shape[-2:])

    def _read(self, region: Region) -> Array:
        values = mended(self.observed[region], self.lines.part(region), self.high - self.low)
        reach = FARTHEST * (self.high - self.low)
        return np.moveaxis(values.clip(self.low - reach, self.high + reach), (0, 1), (-2, -1))


def _layout(shape: tuple[int, ...], seen: Array) -> tuple[list[Region], list[Region]]:
    pixels = max(SAMPLE_ENTRIES // math.prod(shape[2:]), FEWEST_PIXELS)
    return _patches(seen, pixels), list(picture_groups(shape[2:], MOST_PICTURES))


def _patches(seen: Array, pixels: int) -> list[Region]:
    """Patches of one size with about that many `pixels`, spread evenly over those `seen`; or all of a small picture."""
    if seen.size < 1.4 * pixels:
        return [(slice(0, seen.shape[0]), slice(0, seen.shape[1]))]
    side = max(math.ceil(math.sqrt(pixels / MOST_PATCHES) / SIDE) * SIDE, SMALLEST_PATCH)
    height, width = (min(side, length) for length in seen.shape)
    rows, columns = seen.shape[0] // height, seen.shape[1] // width
    cover = seen[: rows * height, : columns * width].reshape(rows, height, columns, width).sum((1, 3))
    row, column = np.nonzero(cover >= cover.max() / 2)
    golden = np.argsort(np.arange(1, len(row) + 1) * (math.sqrt(5) - 1) / 2 % 1)  # no period lines up with this order
    chosen = sorted(golden[: min(math.ceil(pixels / (height * width)), 4 * MOST_PATCHES)])
    corners = zip((row[chosen] * height).tolist(), (column[chosen] * width).tolist(), strict=True)
    return [(slice(top, top + height), slice(left, left + width)) for top, left in corners]
