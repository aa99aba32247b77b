"""A few component images, each a stationary Gaussian field, that explain every picture.

The model is y[b, p] = mean[b] + Σₖ loadings[b, k]·z[k, p] + noise, for picture b and pixel p: probabilistic PCA
(Tipping and Bishop, 1999) with a spatial prior on the scores z. Message passing treats all pixels alike, and so
converges slowly at those with few samples. Here the posterior mean is solved for, by conjugate gradients.
"""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.priors.spectral.spectrum import Spectrum
from fctn_cli.recovery.solvers.conjugate_gradients import conjugate_gradients
from fctn_cli.tensor.transforms import dct_matrix, transform

STEPS = 12  # of conjugate gradients in a round
LEAST_NOISE = 1e-4  # of the range: a lower one fits the samples closer, and converges more slowly
FAINTEST = 0.01  # the least power of a coefficient, in that noise's variance summed over the pictures
REACH = 30  # the preconditioner follows the spectrum up to this multiple of what the samples resolve
DAMPING = 0.6  # of the loadings' step, as all pictures move at once


def _inverses(matrices: Array) -> Array:
    """Invert n × n × pixels positive definite matrices in place, by Gauss–Jordan steps on all pixels at once."""
    for k in range(len(matrices)):
        pivot = 1 / matrices[k, k]
        matrices[k, k] = 1
        matrices[k] *= pivot
        for row in (row for row in range(len(matrices)) if row != k):
            factor = matrices[row, k].copy()
            matrices[row, k] = 0
            matrices[row] -= factor * matrices[k]
    return matrices


class ComponentModel:
    """Fits `values` (pictures × rows × columns) where they are `known`, from a `start` and its `loadings`."""

    def __init__(self, values: Array, known: Array, start: Array, loadings: Array, noise: float) -> None:
        self._shape = (loadings.shape[1], *values.shape[1:])
        self._values, self._known, start = (array.reshape(len(array), -1) for array in (values, known, start))
        self._cosines = [dct_matrix(length) for length in values.shape[1:]]
        self.mean, self.loadings = start.mean(1, dtype=np.float64), loadings.astype(np.float64)
        self.scores = self.loadings.T @ (start - self.mean[:, None])
        self.noise = max(noise, LEAST_NOISE**2)  # a variance
        self.spectrum = Spectrum(values.shape[1:], np.empty(0))
        self._set_power(self._energy() / self.spectrum.counts)
        self._doubt = 1 / self.spectrum.mean(1 / self.spectrum.power).ravel()

    def estimate(self) -> Array:
        return (self.loadings @ self.scores + self.mean[:, None]).astype(np.float32).reshape(-1, *self._shape[1:])

    def improve(self) -> None:
        """One round: solve for the scores, then update the spectra, loadings and noise as empirical Bayes does."""
        count, spectrum = len(self.scores), self.spectrum
        products = (self.loadings[:, :, None] * self.loadings[:, None]).reshape(-1, count**2)
        precision = (products.T / self.noise @ self._known).reshape(count, count, -1)
        # `_doubt` is a score's variance given the other pixels, and `resolved` the noise with which samples show it.
        covariance = _inverses(precision + np.diag(1 / self._doubt)[..., None])
        resolved = 1 / np.maximum(1 / covariance.mean(2).diagonal() - 1 / self._doubt, 1e-6 / self._doubt)
        self._solve(precision, covariance, resolved)
        del precision

        gain = spectrum.power / (spectrum.power + resolved[:, None, None])
        change = (self._energy() / spectrum.power + 0.5) / (gain * spectrum.counts + 0.5)  # MacKay's (1992) update
        self._set_power(spectrum.power * np.clip(change, 0.2, 5))
        leverage = products @ covariance.reshape(count**2, -1) / self.noise
        self._fit_loadings(self._known * np.maximum(1 - leverage, 1e-9))
        own = spectrum.mean(gain).ravel()
        self._doubt = resolved * own / np.maximum(1 - own, 1e-6)

    def _residual(self) -> Array:
        return self._known * (self._values - self.mean[:, None] - self.loadings @ self.scores)

    def _energy(self) -> Array:
        return self.spectrum.energy(transform(self.scores.reshape(self._shape).astype(np.float32), self._cosines))

    def _set_power(self, power: Array) -> None:
        self.spectrum.power = np.maximum(power, FAINTEST * LEAST_NOISE**2 * len(self.mean))

    def _filtered(self, scores: Array, gain: Array) -> Array:
        coefficients = transform(scores.reshape(self._shape).astype(np.float32), self._cosines)
        self.spectrum.multiply(coefficients, gain.astype(np.float32))
        return transform(coefficients, self._cosines, transposed=True).reshape(scores.shape)

    def _solve(self, precision: Array, covariance: Array, resolved: Array) -> None:
        """Lower Σ residual² / noise + Σ coefficient² / power over the scores."""
        stiffness, doubt = 1 / self.spectrum.power, self._doubt[:, None]
        smooth = 1 / (stiffness + 1 / (REACH * resolved[:, None, None]))

        def at_each_pixel(matrices: Array, scores: Array) -> Array:
            return np.einsum("ijp,jp->ip", matrices, scores)

        def preconditioned(gradient: Array) -> Array:
            """Smooths within the directions that a pixel's own samples leave free."""
            local = at_each_pixel(covariance, gradient)
            return 0.1 * local + at_each_pixel(covariance, self._filtered(local / doubt, smooth) / doubt)

        def system(scores: Array) -> Array:
            return at_each_pixel(precision, scores) + self._filtered(scores, stiffness)

        pull = self.loadings.T @ self._residual() / self.noise
        step = at_each_pixel(covariance, pull)
        self.scores += step
        gradient = pull - at_each_pixel(precision, step) - self._filtered(self.scores, stiffness)
        self.scores += conjugate_gradients(system, gradient, STEPS, [preconditioned])

    def _fit_loadings(self, freedom: Array) -> None:
        """Regress each picture's leave-one-out residuals on the scores. `freedom` is 1 − leverage at each sample."""
        residual, design = self._residual(), np.vstack([self.scores, np.ones(self.scores.shape[1])])
        normal = (freedom @ (design[:, None] * design).reshape(len(design) ** 2, -1).T).reshape(-1, *[len(design)] * 2)
        normal += np.diag(np.append(self._doubt, 1e-6)) * (freedom.sum(1) + 1)[:, None, None]
        change = DAMPING * np.linalg.solve(normal, (residual @ design.T)[..., None])[..., 0]
        self.loadings += change[:, :-1]
        self.mean += change[:, -1]
        self.noise = max(np.vdot(residual, residual) / freedom.sum(), self.noise / 4, LEAST_NOISE**2)
