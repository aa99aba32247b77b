"""One block of the input, and the measure of how far a decoded version is from it."""

from collections.abc import Callable, Sequence

import numpy as np

from fctn_cli.arrays import Array, slabs
from fctn_cli.compression.encoded import Scaling
from fctn_cli.compression.layout import bands
from fctn_cli.compression.missing import fill
from fctn_cli.compression.synthesis import synthesize
from fctn_cli.tensor.fibres import BATCH_ENTRIES


class Source:
    """A block's values. Tensors and errors are in multiples of `unit`, so that no square overflows or vanishes."""

    def __init__(self, values: Array, unit: float, as_stored: Callable[[Array], Array]) -> None:
        self.values, self.unit, self._as_stored = np.ascontiguousarray(values), unit, as_stored
        self.missing = ~np.isfinite(self.values)
        self.count = values.size - int(np.count_nonzero(self.missing))
        observed = self.values if self.count == values.size else self.values[~self.missing]
        self.low, self.high = (float(observed.min()), float(observed.max())) if self.count else (0.0, 0.0)

    @property
    def has_gaps(self) -> bool:
        return self.count < self.values.size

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

    def error_of(self, core: Array, factors: Sequence[Array | None], scaling: Scaling) -> float:
        """Return the squared error, over observed entries, of what would be stored from this decomposition."""
        return sum(
            self._error(synthesize(core, factors, rows, scaling, self.values.dtype), rows)
            for rows in bands(self.values.shape)
        )

    def least_error(self) -> float:
        """Return the squared error that storing adds even to the exact values."""
        return self._error(np.where(self.missing, self.low, self.values) if self.has_gaps else self.values, slice(None))

    def _error(self, decoded: Array, rows: slice) -> float:
        truth, missing, total = self.values[rows], self.missing[rows], 0.0
        for slab in slabs(decoded.shape, BATCH_ENTRIES):
            difference = np.subtract(self._as_stored(decoded[slab]), truth[slab], dtype=np.float64)
            if self.has_gaps:
                difference[missing[slab]] = 0
            difference /= self.unit
            total += float(np.vdot(difference, difference))
        return total
