"""Kriging across rows, columns and all other axes at once, with a power spectrum learned from a tile of the fill.

The spectrum of a small tile follows the direction of its edges and the speed of its motion, which a field that is
fitted to a whole picture cannot. Message passing, which serves scattered samples, diverges in a gap, so the system is
solved by conjugate gradients.
"""

from collections.abc import Callable

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.priors.spectral.basis import cosine_basis, learned_basis
from fctn_cli.recovery.priors.spectral.spectrum import Spectrum
from fctn_cli.recovery.solvers.conjugate_gradients import conjugate_gradients
from fctn_cli.tensor.transforms import transform

STEPS = 7  # of conjugate gradients
# The preconditioner is the spectrum, capped where this share of it is louder: in turn for thin and for wide gaps.
LOUD_SHARES = (0.03, 0.001)
BASIS_NOISE = 30  # in the spectrum's 90th percentile: the fill is a guess, so faint fibres must not turn the basis
CONTRAST = 1e7  # the range of power that float32 can solve for


def krige_tile(start: Array, missing: Array, learned: tuple[int, ...]) -> Array:
    """Move `start`, where `missing`, toward the least Σ coefficient² / power.

    The basis is the DCT, but along the axes `learned`, where it is the tile's principal components.
    """
    basis, spectrum = cosine_basis(start.shape), Spectrum.natural(start.shape, float(start.var()))
    coefficients = _fit_spectrum(spectrum, start, basis, 6)
    if learned:
        turned = learned_basis(basis, [coefficients], spectrum, BASIS_NOISE * spectrum.loudest(0.1))
        basis = [turned[axis] if axis in learned else old for axis, old in enumerate(basis)]
        coefficients = _fit_spectrum(spectrum, start, basis, 3)
    return _solve(start, missing.astype(np.float32), coefficients, basis, spectrum)


def _fit_spectrum(spectrum: Spectrum, tile: Array, basis: list[Array], passes: int) -> Array:
    coefficients = transform(tile[None], basis)
    energy = spectrum.energy(coefficients)
    for _ in range(passes):
        spectrum.learn(energy, np.array(1e-10, np.float32), inertia=2)
    return coefficients


def _solve(start: Array, free: Array, coefficients: Array, basis: list[Array], spectrum: Spectrum) -> Array:
    caps = [spectrum.loudest(share) for share in LOUD_SHARES]
    power = np.maximum(spectrum.power / caps[-1], 1 / CONTRAST)
    preconditioners = [np.minimum(power, max(cap / caps[-1], 1 / CONTRAST)) for cap in caps]

    def filtered(coefficients: Array, gain: Array) -> Array:
        spectrum.multiply(coefficients, gain)
        result = transform(coefficients, basis, transposed=True)[0]
        result *= free
        return result

    def through(gain: Array) -> Callable[[Array], Array]:
        return lambda values: filtered(transform(values[None], basis), gain)

    residual = -filtered(coefficients, 1 / power)
    return start + conjugate_gradients(through(1 / power), residual, STEPS, [through(gain) for gain in preconditioners])
