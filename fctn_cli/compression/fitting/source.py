"""One block of the input, and the measure of how far a decoded version is from it."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.compression.encoded import Scaling
from fctn_cli.compression.layout import PIECE_ENTRIES, even_counts, grid_regions
from fctn_cli.compression.missing import fill
from fctn_cli.compression.synthesis import Product
from fctn_cli.parallel import each, in_pieces

Value = TypeVar("Value")


class Misfit(NamedTuple):
    """An error over the observed entries: its sum of squares in multiples of the unit, and its largest size."""

    squared: float
    largest: float

    @classmethod
    def total(cls, misfits: Iterable["Misfit"]) -> "Misfit":
        squares, sizes = zip(*misfits, strict=True)
        return cls(sum(squares), max(sizes))


class Source:
    """A block's values. Tensors and errors are in multiples of `unit`, so that no square overflows or vanishes.

    With None for a unit, the block's largest magnitude is taken.
    """

    def __init__(self, values: Array, unit: float | None, as_stored: Callable[[Array], Array] = np.asarray) -> None:
        self.values, self.as_stored = np.ascontiguousarray(values), as_stored
        self.missing = ~np.isfinite(self.values)
        self.count = values.size - int(np.count_nonzero(self.missing))
        self.observed = self.values[~self.missing] if self.has_gaps else self.values.reshape(-1)
        self.low, self.high = (float(self.observed.min()), float(self.observed.max())) if self.count else (0.0, 0.0)
        self.peak = max(-self.low, self.high)
        self.unit = unit or self.peak or 1.0

    @property
    def has_gaps(self) -> bool:
        return self.count < self.values.size

    def each_run(self, function: Callable[[Array], Value]) -> list[Value]:
        """Call `function` on runs of the observed values, on all threads."""
        return in_pieces(lambda part: function(self.observed[part]), self.count)

    def sample(self, count: int) -> Array:
        """Return up to `count` of the observed values, in float64."""
        drawn = self.observed if self.count <= count else np.random.default_rng(0).choice(self.observed, count)
        return drawn.astype(np.float64)

    def nearest(self, value: float) -> tuple[float, float]:
        """Return the nearest observed values below and above `value`. Each is infinite if there is none."""

        def ends(run: Array) -> tuple[float, float]:
            below = np.where(run < value, run, -np.inf).max() if self.low < value else -math.inf
            return below, np.where(run > value, run, np.inf).min() if value < self.high else math.inf

        belows, aboves = zip(*self.each_run(ends), strict=True)
        return float(max(belows)), float(min(aboves))

    def tensor(self, offset: float, dtype: type[np.floating]) -> Array:
        """Return (values − offset) / unit, with the missing entries filled."""
        flat, tensor = self.values.reshape(-1), np.empty(self.values.size, dtype)

        def scale(part: slice) -> None:
            tensor[part] = np.subtract(flat[part], offset, dtype=np.float64) / self.unit

        in_pieces(scale, flat.size)
        return fill(tensor.reshape(self.values.shape), self.missing)

    def moments(self) -> tuple[float, float]:
        """Return the mean of the observed entries and their standard deviation, in multiples of the unit."""
        middle = self.low / 2 + self.high / 2

        def sums(run: Array) -> tuple[float, float]:
            deviations = np.subtract(run, middle, dtype=np.float64)
            deviations /= self.unit
            return deviations.sum(), float(deviations @ deviations)

        shift, squares = np.sum(self.each_run(sums), axis=0) / self.count
        return float(middle / self.unit + shift), float(max(0, squares - shift**2) ** 0.5)

    def scaling(self, offset: float, step: float = 1.0, bias: float = 0.0) -> Scaling:
        return Scaling(offset, step * self.unit, bias, self.low, self.high)

    def error_of(self, product: Product) -> Misfit:
        """Return the error of what would be stored from this decomposition."""

        def error(piece: Region) -> Misfit:
            return self.misfit(product[piece].astype(self.values.dtype, copy=False), piece)

        return Misfit.total(each(error, product.pieces))

    def least_error(self) -> Misfit:
        """Return the error that storing adds even to the exact values."""

        def error(piece: Region) -> Misfit:
            return self.misfit(np.where(self.missing[piece], self.low, self.values[piece]), piece)

        shape = self.values.shape
        return Misfit.total(each(error, grid_regions(shape, even_counts(shape, PIECE_ENTRIES))))

    def misfit(self, decoded: Array, region: Region) -> Misfit:
        """Return the error of a region once it is stored."""
        difference = np.subtract(self.as_stored(decoded), self.values[region], dtype=np.float64)
        if self.has_gaps:
            difference[self.missing[region]] = 0
        largest = max(0.0, float(difference.max()), -float(difference.min()))
        difference /= self.unit
        return Misfit(float(np.vdot(difference, difference)), largest)
