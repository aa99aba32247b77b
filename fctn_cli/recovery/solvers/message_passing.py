"""A Wiener filter that learns its spectrum from scattered samples: vector approximate message passing."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import in_pieces
from fctn_cli.recovery.priors.spectral.basis import learned_basis
from fctn_cli.recovery.priors.spectral.spectrum import Spectrum, totals
from fctn_cli.tensor.transforms import transform

SLACK = 0.3  # of the present error, taken for noise: more learns faster from dense samples, and fits them less
RESTRAINT = 0.7  # of the step that fits the samples best; all of it zigzags
SHORTEST_STEP, LONGEST_STEP = 0.1, 0.9  # shares of a full step: the one keeps it moving, the other from ringing
INERTIA = 10  # of the spectrum: less follows a region more closely, and its noise too
LEAST_NOISE = 1e-9  # keeps the filter defined where the samples are fitted exactly


class WienerFilter:
    """Estimates a batch of arrays x from `values` = x + noise, each sample counting by its `weight`.

    `prior` predicts each entry from the samples at the other entries. A step forms
    pseudo = prior + weight·(values − prior) / rate, which is x under nearly white noise of a known
    level, filters that in `basis`, and takes each entry's own part out again to get the next prior.
    """

    def __init__(
        self, values: Array, weight: Array, prior: Array, basis: list[Array], spectrum: Spectrum, noise: float
    ) -> None:
        self.values, self.prior, self.basis, self.spectrum = values, prior, basis, spectrum
        self.set_noise(noise)
        self.floor = 0.0  # the white noise in the samples, as last measured
        self.weigh(weight)
        self._pseudo = np.empty_like(values)
        self._level = spectrum.effective_noise(self.rate, self.noise, spectrum.mean(spectrum.power) + self.noise, 8)

    def set_noise(self, variance: float) -> None:
        self.noise = max(variance, LEAST_NOISE)

    def weigh(self, weight: Array) -> None:
        self.weight = weight
        self._samples = totals(weight) + 1e-3
        self.rate = np.minimum(self._samples / weight[0].size, 0.999)

    def step(self, *, learn: bool, adapt: bool = False) -> None:
        """Improve `prior`. `learn` updates the spectrum, and with `adapt` the basis and `floor` of a batch of one."""
        spectrum = self.spectrum
        sampling_noise, misfit = self._form_pseudo()
        noise = self.noise + SLACK * misfit
        coefficients = transform(self._pseudo, self.basis)
        basis = self.basis
        if learn:
            # Learn against the noise that is really in `pseudo`, not the level that the model expects.
            actual, energy = sampling_noise + noise, spectrum.energy(coefficients)
            spectrum.power = spectrum.power * (actual / self._level)
            spectrum.learn(energy, actual, INERTIA)
            if adapt:
                self.floor = max(spectrum.floor(energy) - sampling_noise.item(), 0)
                self.basis = learned_basis(basis, coefficients, spectrum, actual.item())
            self._level = actual
        self._level = spectrum.effective_noise(self.rate, noise, self._level, 2)
        self.gain = spectrum.power / (spectrum.power + self._level)
        self._own = np.minimum(spectrum.mean(self.gain), 0.9999)
        spectrum.multiply(coefficients, (self.gain - self._own) / (1 - self._own))
        self._others = transform(coefficients, basis, transposed=True)
        self._advance()

    def estimate(self) -> Array:
        """The posterior mean at the last step."""
        return self._own * self._pseudo + (1 - self._own) * self._others

    def _flat(self, *arrays: Array) -> list[Array]:
        return [array.reshape(len(array), -1) for array in arrays]

    def _form_pseudo(self) -> tuple[Array, Array]:
        """Fill `_pseudo`. Return the variance that sampling adds to it, and the prior's squared error at a sample."""
        values, weight, prior, pseudo, rate = self._flat(self.values, self.weight, self.prior, self._pseudo, self.rate)

        def piece(part: slice) -> Array:
            residual = values[:, part] - prior[:, part]
            out = np.multiply(weight[:, part], residual, out=pseudo[:, part])
            squares = np.vecdot(out, residual)
            out *= 1 / rate
            jumps = np.vecdot(out, out)
            out += prior[:, part]
            return np.stack([squares, jumps])

        squares, jumps = np.sum(in_pieces(piece, values.shape[1]), 0).reshape(2, *self.rate.shape)
        misfit = squares / self._samples
        return np.maximum(jumps / values.shape[1] - misfit, 1e-3 * misfit), misfit

    def _advance(self) -> None:
        """Move `prior` toward `_others`, as far as that improves its prediction of the samples.

        Full steps diverge on sparse samples, and any fixed share is either slow or unsafe.
        """
        others, prior, values, weight = self._flat(self._others, self.prior, self.values, self.weight)

        def slope_and_curvature(part: slice) -> Array:
            step = others[:, part] - prior[:, part]
            weighted = weight[:, part] * step
            return np.stack([np.vecdot(weighted, values[:, part] - prior[:, part]), np.vecdot(weighted, step)])

        slope, curvature = np.sum(in_pieces(slope_and_curvature, prior.shape[1]), 0)
        share = np.clip(RESTRAINT * slope / (curvature + 1e-30), SHORTEST_STEP, LONGEST_STEP)[:, None]

        def move(part: slice) -> None:
            prior[:, part] += share * (others[:, part] - prior[:, part])

        in_pieces(move, prior.shape[1])
