"""The spectral model's exact answer for gaps of any shape, which message passing cannot give."""

from collections import deque

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.spectral.basis import cosine_basis, learned_basis
from fctn_cli.recovery.spectral.spectrum import Spectrum
from fctn_cli.tensor.transforms import transform

STEPS = 12  # of conjugate gradients in a round
# The preconditioner is the spectrum, capped where this share of it is louder: in turn for thin and for wide gaps.
LOUD_SHARES = (0.03, 0.001)
BASIS_NOISE = 30  # in the spectrum's 90th percentile: the fill is a guess, so faint fibres must not turn the basis
CONTRAST = 1e7  # the range of power that float32 can solve for


class Kriging:
    """Finds the x that agrees with the samples and has the least Σ coefficient² / power.

    Rounds of `learn` and `fill` take turns. The basis is learned along the axes `learned`.
    """

    def __init__(self, start: Array, learned: tuple[int, ...]) -> None:
        self.basis, self.learned = cosine_basis(start.shape), learned
        self.spectrum = Spectrum.natural(start.shape, float(start.var()))
        self._fit_spectrum(start, 6)

    def learn(self, filled: Array) -> None:
        coefficients = self._fit_spectrum(filled, 2)
        if self.learned:
            noise = BASIS_NOISE * self.spectrum.loudest(0.1)
            turned = learned_basis(self.basis, coefficients, self.spectrum, noise)
            self.basis = [turned[axis] if axis in self.learned else old for axis, old in enumerate(self.basis)]
            self._fit_spectrum(filled, 2)

    def _fit_spectrum(self, filled: Array, passes: int) -> Array:
        coefficients = transform(filled[None], self.basis)
        energy = self.spectrum.energy(coefficients)
        for _ in range(passes):
            self.spectrum.learn(energy, np.array(1e-10, np.float32), inertia=2)
        return coefficients

    def fill(self, start: Array, missing: Array) -> Array:
        """Improve `start` where `missing`, by conjugate gradients that change preconditioner at each step."""
        spectrum, free = self.spectrum, missing.astype(np.float32)
        power = np.maximum(spectrum.power / spectrum.loudest(LOUD_SHARES[-1]), 1 / CONTRAST)
        caps = (spectrum.loudest(share) / spectrum.loudest(LOUD_SHARES[-1]) for share in LOUD_SHARES)
        preconditioners = [np.minimum(power, max(cap, 1 / CONTRAST)) for cap in caps]

        def filtered(array: Array, gain: Array) -> Array:
            coefficients = transform(array[None], self.basis)
            spectrum.multiply(coefficients, gain)
            result = transform(coefficients, self.basis, transposed=True)[0]
            result *= free
            return result

        estimate, residual = start.copy(), -filtered(start, 1 / power)
        earlier: deque[tuple[Array, Array, float]] = deque(maxlen=3)
        for step in range(STEPS):
            direction = filtered(residual, preconditioners[step % len(preconditioners)])
            for old, old_image, old_curvature in earlier:
                direction -= float(np.vdot(direction, old_image)) / old_curvature * old
            image = filtered(direction, 1 / power)
            curvature = float(np.vdot(direction, image))
            if not curvature > 1e-20:
                break
            length = float(np.vdot(residual, direction)) / curvature
            estimate += length * direction
            residual -= length * image
            earlier.append((direction, image, curvature))
        return estimate
