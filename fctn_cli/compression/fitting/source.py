"""One block of the input, and the measure of how far a decoded version is from it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Array, slabs
from fctn_cli.compression.encoded import Scaling
from fctn_cli.compression.layout import bands
from fctn_cli.compression.missing import fill
from fctn_cli.compression.synthesis import synthesize
from fctn_cli.tensor.fibres import BATCH_ENTRIES


class Misfit(NamedTuple):
    """An error over the observed entries: its sum of squares in multiples of the unit, and its largest size."""

    squared: float
    largest: float


class Source:
    """A block's values. Tensors and errors are in multiples of `unit`, so that no square overflows or vanishes.

    With None for a unit, the block's largest magnitude is taken.
    """

    def __init__(self, values: Array, unit: float | None, as_stored: Callable[[Array], Array]) -> None:
        self.values, self.as_stored = np.ascontiguousarray(values), as_stored
        self.missing = ~np.isfinite(self.values)
        self.count = values.size - int(np.count_nonzero(self.missing))
        observed = self.values if self.count == values.size else self.values[~self.missing]
        self.low, self.high = (float(observed.min()), float(observed.max())) if self.count else (0.0, 0.0)
        self.peak = max(-self.low, self.high)
        self.unit = unit or self.peak or 1.0

    @property
    def has_gaps(self) -> bool:
        return self.count < self.values.size

    def sample(self, count: int) -> Array:
        """Return up to `count` of the observed values, in float64."""
        observed = self.values[~self.missing] if self.has_gaps else self.values.reshape(-1)
        drawn = observed if self.count <= count else np.random.default_rng(0).choice(observed, count)
        return drawn.astype(np.float64)

    def tensor(self, offset: float, dtype: type[np.floating]) -> Array:
        """Return (values − offset) / unit, with the missing entries filled."""
        tensor = np.empty(self.values.shape, dtype)
        for slab in slabs(tensor.shape, BATCH_ENTRIES):
            tensor[slab] = (self.values[slab].astype(np.float64) - offset) / self.unit
        return fill(tensor, self.missing)

    def moments(self) -> tuple[float, float]:
        """Return the mean of the observed entries and their standard deviation, in multiples of the unit."""
        middle, total, squares = self.low / 2 + self.high / 2, 0.0, 0.0
        for slab in slabs(self.values.shape, BATCH_ENTRIES):
            deviations = (self.values[slab][~self.missing[slab]].astype(np.float64) - middle) / self.unit
            total, squares = total + deviations.sum(), squares + deviations @ deviations
        shift = total / self.count
        return float(middle / self.unit + shift), float(max(0, squares / self.count - shift**2) ** 0.5)

    def scaling(self, offset: float, step: float = 1.0, bias: float = 0.0) -> Scaling:
        return Scaling(offset, step * self.unit, bias, self.low, self.high)

    def error_of(self, core: Array, factors: Sequence[Array | None], scaling: Scaling) -> Misfit:
        """Return the error of what would be stored from this decomposition."""
        misfits = [
            self.misfit(synthesize(core, factors, rows, scaling, self.values.dtype), rows)
            for rows in bands(self.values.shape)
        ]
        return Misfit(sum(each.squared for each in misfits), max(each.largest for each in misfits))

    def least_error(self) -> float:
        """Return the squared error that storing adds even to the exact values."""
        return self.misfit(np.where(self.missing, self.low, self.values) if self.has_gaps else self.values).squared

    def misfit(self, decoded: Array, rows: slice = slice(None)) -> Misfit:
        """Return the error of these rows once they are stored."""
        truth, missing, total, largest = self.values[rows], self.missing[rows], 0.0, 0.0
        for slab in slabs(decoded.shape, BATCH_ENTRIES):
            difference = np.subtract(self.as_stored(decoded[slab]), truth[slab], dtype=np.float64)
            if self.has_gaps:
                difference[missing[slab]] = 0
            largest = max(largest, float(difference.max()), -float(difference.min()))
            difference /= self.unit
            total += float(np.vdot(difference, difference))
        return Misfit(total, largest)
