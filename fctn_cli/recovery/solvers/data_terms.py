"""What ties the estimate L to the samples y. `prox(v, μ)` minimises data(L) + (μ/2)‖L − v‖², in place in v."""

import math
from typing import Protocol

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.problem import Method, Samples
from fctn_cli.tensor.penalties import PENALTIES, Penalty
from fctn_cli.tensor.unfoldings import noise_norm

NOISE_PULL = 0.3  # how hard noise may pull on a singular value: less blurs, and more fits the noise
LET_GO = 10  # after a warm start: the typical errors beyond which even a trusted sample is an outlier
# From a cold start:
OUTLIER_COST = 1.5  # in the usual λ of robust PCA (Candès et al., 2011)
OUTLIER_SCALE = 0.3  # of the data's range: errors beyond it cost little more
PLAIN_WEIGHT = 1.8  # in the usual weight of noisy samples; a cold start needs more of them than a good one
ROBUST_WEIGHT = 3.5  # outliers inflate the noise estimate, and their own term already bounds a sample's pull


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


def cold_data_term(observed: Array, likelihood: Likelihood, method: Method, noise: float) -> DataTerm:
    """The paper's data term for `likelihood`, when nothing is known but the variance `noise` of the samples."""
    if not likelihood.noisy:
        return ExactSamples(observed)
    rate, tubes = float(np.isfinite(observed).mean()), likelihood.outliers == "tube"
    weight = noise_weight(noise, observed.shape, rate)
    term: DataTerm
    if likelihood.outliers:
        tube = math.sqrt(max(rate * math.prod(observed.shape[:-2]), 1)) if tubes else 1
        cost = (method.paper_options.outlier_weight or OUTLIER_COST) * tube / noise_norm(observed.shape) / rate**0.5
        penalty = PENALTIES[method.outlier_penalty or "log"]
        term = CorruptedSamples(observed, ROBUST_WEIGHT * weight, penalty, cost, OUTLIER_SCALE * tube, tubes)
    else:
        term = NoisySamples(observed, PLAIN_WEIGHT * weight)
    return Bounded(term, np.nanmin(observed), np.nanmax(observed)) if likelihood.step else term


def warm_data_term(samples: Samples, method: Method, error: float, mu: float, weight: float | None = None) -> DataTerm:
    """The data term for an ADMM with that `mu`, whose start has the root-mean-square `error`.

    `weight` is that of the squared error. By default it follows from the samples' noise.
    """
    observed = np.where(samples.weight > 0.5, samples.values, np.nan)
    weight = weight or noise_weight(samples.noise, observed.shape, float(samples.weight.mean()))
    if samples.doubtful:  # a sample may still be rejected, the sooner the less it was trusted
        cost = LET_GO * error * samples.weight / (1 / mu + 1 / weight)
        penalty = PENALTIES[method.outlier_penalty or "log"]
        return CorruptedSamples(observed, weight, penalty, cost, LET_GO * error, tubes=False)
    return NoisySamples(observed, weight) if samples.noise else ExactSamples(observed)
