"""The scales on which values are restored. Each maps the data's units to numbers of moderate size, and back."""

import math
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array


@dataclass(frozen=True)
class Scale:
    """The linear scale. `unit` is a power of two, so that dividing by it is exact, and zero stays zero."""

    unit: float = 1.0
    name = "linear"

    @classmethod
    def spanning(cls, low: float, high: float) -> "Scale":
        """The scale on which that range is about 1, so that no variance overflows, whatever the data's units."""
        return cls(math.ldexp(1, math.frexp(high / 2 - low / 2)[1]))

    def forward(self, values: Array) -> Array:
        return values / self.unit

    def backward(self, values: Array) -> Array:
        return values * self.unit

    def slope(self, values: Array) -> Array | float:
        """The change in the data's units for a unit step on this scale, at `values` in the data's units."""
        return self.unit


@dataclass(frozen=True)
class LogScale(Scale):
    """For values that vary by factors. A result is exp(estimate), the median of a log-normal law.

    A standard error s of the logarithm becomes value·s (the delta method), so error / value is the relative error.
    """

    name = "log"

    def forward(self, values: Array) -> Array:
        return np.log(values)

    def backward(self, values: Array) -> Array:
        return np.exp(values)

    def slope(self, values: Array) -> Array:
        return values
