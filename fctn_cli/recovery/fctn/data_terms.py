"""What ties the estimate L to the samples y. `prox(v, μ)` minimises data(L) + (μ/2)‖L − v‖², in place in v."""

import math
from typing import Protocol

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.tensor.penalties import Penalty
from fctn_cli.tensor.unfoldings import noise_norm

NOISE_PULL = 0.3  # how hard noise may pull on a singular value: less blurs, and more fits the noise


def noise_weight(variance: float, shape: tuple[int, ...], rate: float) -> float:
    """The weight of the squared error for samples with noise of that variance. Without noise it is infinite."""
    return NOISE_PULL / (math.sqrt(variance * max(rate, 1e-9)) * noise_norm(shape)) if variance else math.inf


class DataTerm(Protocol):
    def prox(self, point: Array, mu: float) -> Array: ...


class ExactSamples:
    """L = y at every sample: the completion model, GNTC."""

    def __init__(self, observed: Array) -> None:
        self.index = np.flatnonzero(np.isfinite(observed))
        self.values = observed.ravel()[self.index]

    def prox(self, point: Array, mu: float) -> Array:
        point.ravel()[self.index] = self.values
        return point


class NoisySamples(ExactSamples):
    """(weight / 2)·Σ (L − y)²: dense noise, and the quantized model GNQTC."""

    def __init__(self, observed: Array, weight: float) -> None:
        super().__init__(observed)
        self.weight = weight

    def prox(self, point: Array, mu: float) -> Array:
        point.ravel()[self.index] += (self.values - point.ravel()[self.index]) / (1 + mu / self.weight)
        return point


class CorruptedSamples(NoisySamples):
    """The least of (weight / 2)·Σ (L + E − y)² + Σ cost·ψ(E) over the outliers E: GNRTC and GNQRTC.

    An infinite `weight` means L + E = y. With `tubes`, ψ acts on the norm of E at each pixel.
    `cost` is one number, or an array like `observed`; `scale` is ψ's.
    """

    def __init__(
        self, observed: Array, weight: float, penalty: Penalty, cost: float | Array, scale: float, tubes: bool
    ) -> None:
        super().__init__(observed, weight)
        self.penalty, self.scale = penalty, scale
        self.cost = np.broadcast_to(np.asarray(cost, observed.dtype), observed.shape)[np.isfinite(observed)]
        self.pixel = self.index % (observed.shape[-2] * observed.shape[-1]) if tubes else None

    def outliers(self, point: Array, mu: float) -> Array:
        """E at each sample."""
        residual = self.values - point.ravel()[self.index]
        strength = self.cost * (1 / mu + 1 / self.weight)
        if self.pixel is None:
            return self.penalty.prox(residual, strength, self.scale)
        norms = np.sqrt(np.bincount(self.pixel, residual * residual)).astype(residual.dtype)[self.pixel]
        return residual * self.penalty.prox(norms, strength, self.scale) / np.maximum(norms, 1e-20)

    def prox(self, point: Array, mu: float) -> Array:
        cleaned = self.values - self.outliers(point, mu)
        point.ravel()[self.index] += (cleaned - point.ravel()[self.index]) / (1 + mu / self.weight)
        return point


class Bounded:
    """Another data term, under the quantized models' bound low ≤ L ≤ high."""

    def __init__(self, inner: DataTerm, low: float | Array, high: float | Array) -> None:
        self.inner, self.low, self.high = inner, low, high

    def prox(self, point: Array, mu: float) -> Array:
        return np.clip(self.inner.prox(point, mu), self.low, self.high, out=point)
