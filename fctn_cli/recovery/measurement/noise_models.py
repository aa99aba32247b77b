"""The table of noise models. In each, a sample's variance is level² · shape(mean), with a level for each picture.

A model says how that shape is fitted, which transform makes the variance 1, and how to undo the transform on a
denoised value without bias.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import ClassVar

import numpy as np

from fctn_cli.arrays import Array

LEAST_EVENED = 0.9  # or the bright parts of a dark scene, whose deviation is 1, would keep their noise
DOUBT = 0.06  # of the noise: the error that a denoised value has left. More lifts a black background off zero


@dataclass(frozen=True)
class Variances:
    """Measured noise, as pictures × cells: each cell holds `counts` samples of about the same mean."""

    means: Array
    variances: Array
    counts: Array
    least: float  # the least sample


@dataclass(frozen=True)
class Gaussian:
    """y = x + level·n, with n standard normal."""

    name: ClassVar[str] = "gaussian"
    one_level: ClassVar[bool] = False  # whether all pictures must share it
    skewed_about_the_scene: ClassVar[bool] = False  # whether the mean of y is x, though that of its transform is off
    parameters: int = field(default=0, kw_only=True)  # that were fitted, beside the levels

    @classmethod
    def candidates(cls, measured: Variances) -> Iterator["Gaussian"]:
        """The members of this family that are worth trying."""
        yield cls()

    def shape(self, means: Array) -> Array:
        return np.ones_like(means)

    def stabilised(self, values: Array, level: Array) -> Array:
        return values / level

    def restored(self, denoised: Array, level: Array) -> Array:
        """The x at which the mean of the stabilised samples is `denoised`."""
        return denoised * level

    def evened_deviation(self, values: Array, level: Array) -> float:
        """The standard deviation of the noise in the transform of those `values`."""
        return 1.0

    def slope(self, denoised: Array, level: Array) -> Array:
        """How much `restored` changes over one standard deviation of the noise."""
        if type(self) is Gaussian:
            return level
        return self.restored(denoised + 0.5, level) - self.restored(denoised - 0.5, level)


@dataclass(frozen=True)
class Poisson(Gaussian):
    """y = gain·Poisson(λ) + read noise + pedestal, whose variance is gain·(mean − origin), with gain = level².

    The transform is Anscombe's, 2·√(u + 3/8) for u = (y − origin) / gain (Murtagh, Starck and Bijaoui, 1995). The
    inverse is Mäkitalo and Foi's (2011) closed form of the exact unbiased one.
    """

    name: ClassVar[str] = "poisson"
    skewed_about_the_scene: ClassVar[bool] = True
    parameters: int = field(default=1, kw_only=True)
    origin: float = 0.0

    @classmethod
    def candidates(cls, measured: Variances) -> Iterator["Poisson"]:
        darkest, brightest = np.quantile(measured.means[measured.counts > 0], [0.005, 1])
        span = max(brightest - darkest, 1e-6 * abs(brightest), 1e-30)
        if darkest > -span / 100:
            yield cls(0.0, parameters=0)  # photons alone
        yield from (cls(float(origin)) for origin in darkest - span * np.logspace(-3, 1.5, 55))

    def shape(self, means: Array) -> Array:
        return np.maximum(means - self.origin, 1e-3 * np.abs(means - self.origin).mean() + 1e-30)

    def stabilised(self, values: Array, level: Array) -> Array:
        counts = (values - self.origin) / level**2
        return 2 * np.sqrt(np.maximum(counts, 0) + 3 / 8) + np.minimum(counts, 0)

    def evened_deviation(self, values: Array, level: Array) -> float:
        """Below two photons, Anscombe's transform leaves a variance under 1."""
        counts = np.maximum(values - self.origin, 0) / level**2
        return max(math.sqrt(np.nanmean(1 - np.exp(-3 * counts))), LEAST_EVENED)

    def restored(self, denoised: Array, level: Array) -> Array:
        d, root = np.maximum(denoised, 2 * math.sqrt(3 / 8)), math.sqrt(3 / 2)
        counts = d**2 / 4 - 1 / 8 + (root / 4 + (5 * root / 8 / d - 11 / 8) / d) / d
        return np.maximum(counts, 0) * level**2 + self.origin


@dataclass(frozen=True)
class Rician(Gaussian):
    """y = |x + σ·(n₁ + i·n₂)|, the magnitude of complex noise, as in MRI (Gudbjartsson and Patz, 1995).

    The transform is ∫ dy / √variance(y), and its inverse is tabulated from the Rice density.
    """

    name: ClassVar[str] = "rician"
    one_level: ClassVar[bool] = True
    sigma: float = 1.0

    @classmethod
    def candidates(cls, measured: Variances) -> Iterator["Rician"]:
        if measured.least >= 0:
            guess = sigma = math.sqrt(np.average(measured.variances, weights=measured.counts))
            for _ in range(12):
                relative = measured.variances / cls(sigma).shape(measured.means)
                sigma = max(math.sqrt(np.average(relative, weights=measured.counts)), guess, 1e-30)
            yield cls(sigma)

    def shape(self, means: Array) -> Array:
        _, mean, variance, _, _ = _rice()
        return np.interp(means / self.sigma, mean, variance)

    def stabilised(self, values: Array, level: Array) -> Array:
        _, mean, _, transformed, _ = _rice()
        return _extended(values / level, mean, transformed)

    def restored(self, denoised: Array, level: Array) -> Array:
        signal, _, _, _, expected = _rice()
        # Near the floor the inverse is steep. The mean of the signals that could give a value errs less.
        grid = np.arange(expected[0] - 4 * DOUBT, expected[-1] - 1, DOUBT / 4)
        likelihood = np.exp(-0.5 * ((grid[:, None] - expected) / DOUBT) ** 2)
        return _extended(np.maximum(denoised, grid[0]), grid, likelihood @ signal / likelihood.sum(1)) * level


@dataclass(frozen=True)
class Speckle(Gaussian):
    """y = x·g, where g has a Gamma distribution with mean 1 and shape L: a radar's intensity, averaged over L looks.

    The transform is the logarithm. The level is that of log g, whose variance is ψ′(L) and whose mean is ψ(L) − log L.
    """

    name: ClassVar[str] = "speckle"
    skewed_about_the_scene: ClassVar[bool] = True
    floor: float = 1e-30  # a sample that was rounded to 0 counts as this much

    @classmethod
    def candidates(cls, measured: Variances) -> Iterator["Speckle"]:
        means = measured.means[(measured.counts > 0) & (measured.means > 0)]
        if measured.least >= 0 and len(means):
            yield cls(float(means.min()) / 100)

    @staticmethod
    def looks(level: Array) -> Array:
        """L, from ψ′(L) ≈ 1/L + 1/(2L²) + 1/(6L³)."""
        looks = np.geomspace(1e9, 0.3, 500)
        return np.exp(np.interp(np.log(level**2), np.log((1 + (1 / 2 + 1 / 6 / looks) / looks) / looks), np.log(looks)))

    def shape(self, means: Array) -> Array:
        return np.maximum(means, self.floor) ** 2

    def stabilised(self, values: Array, level: Array) -> Array:
        return np.log(np.maximum(values, self.floor)) / level

    def restored(self, denoised: Array, level: Array) -> Array:
        looks = self.looks(level).astype(denoised.dtype)
        return np.exp(denoised * level + (1 / 2 + 1 / 12 / looks) / looks)


def _extended(at: Array, known: Array, values: Array) -> Array:
    """Linear interpolation, continued with the slope of each end."""
    first, last = (np.diff(values[end]) / np.diff(known[end]) for end in (np.s_[:2], np.s_[-2:]))
    beyond = first * np.minimum(at - known[0], 0) + last * np.maximum(at - known[-1], 0)
    return (np.interp(at, known, values) + beyond).astype(at.dtype)


@cache
def _rice() -> tuple[Array, ...]:
    """For σ = 1 and many signals x: x, the mean and variance of y, the transform of that mean, and E[transform]."""
    signal, y = np.linspace(0, 16, 321), np.linspace(0, 24, 481)
    density = y * np.exp(-(y**2 + signal[:, None] ** 2) / 2) * np.i0(signal[:, None] * y)
    density /= density.sum(1, keepdims=True)
    mean = density @ y
    variance = density @ y**2 - mean**2
    transformed = mean[0] + np.append(0, np.cumsum(np.diff(mean) / np.sqrt((variance[1:] + variance[:-1]) / 2)))
    return signal, mean, variance, transformed, density @ _extended(y, mean, transformed)


NOISE_MODELS: dict[str, type[Gaussian]] = {model.name: model for model in (Gaussian, Poisson, Rician, Speckle)}
