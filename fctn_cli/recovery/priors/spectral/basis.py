"""The orthonormal basis of the spectral model: the DCT across a picture, and a learned one along other axes."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.priors.spectral.spectrum import Spectrum
from fctn_cli.tensor.transforms import dct_matrix, transform

LONGEST_LEARNED = 640  # a longer axis keeps the DCT: its eigenvectors cost more than the rest of a step
LOUD = 30  # a fibre this far above the noise has a full vote; lower lets faint ones vote, and learns slowly
CAUTION = 0.3  # the share of the posterior variance that holds the basis where it is; 1 is plain EM


def cosine_basis(shape: tuple[int, ...]) -> list[Array]:
    return [dct_matrix(length) for length in shape]


def learned_basis(basis: list[Array], coefficients: Array, spectrum: Spectrum, noise: float) -> list[Array]:
    """Turn each non-spatial matrix toward the principal axes of one array, whose `coefficients` carry `noise`."""
    power, counts = spectrum.power[0], spectrum.counts[0]
    gain = power / (power + noise)
    # The lower half of the spatial frequencies holds nearly all the votes, at a quarter of the cost.
    bins = [*spectrum.bins[:-2], *(table[:, : max(16, table.shape[1] // 2)] for table in spectrum.bins[-2:])]
    corner = coefficients[0, ..., : bins[-2].shape[1], : bins[-1].shape[1]]
    corner_counts = counts
    for axis in (-2, -1):
        share = bins[axis].sum(1) / spectrum.bins[axis].sum(1)
        corner_counts = corner_counts * share.reshape(-1, *[1] * (-1 - axis))
    turned = list(basis)
    for axis, length in enumerate(spectrum.shape[:-2]):
        if length > LONGEST_LEARNED:
            continue
        fibre_power = length * (power * counts).sum(axis, keepdims=True) / counts.sum(axis, keepdims=True)
        vote = 1 / (fibre_power + LOUD * noise)
        fibres = corner * transform(gain * np.sqrt(vote), bins, transposed=True)
        fibres = fibres.reshape(-1, length, fibres[(0,) * (axis + 1)].size)
        moments = (fibres @ fibres.transpose(0, 2, 1)).sum(0, dtype=np.float64)
        others = tuple(a for a in range(power.ndim) if a != axis)
        doubt = (vote * gain * noise * corner_counts).sum(others) / bins[axis].sum(1)
        moments += np.diag(CAUTION * doubt @ bins[axis])
        # Each new vector takes the place of the old one of the same rank, so the spectrum still fits.
        vectors = np.linalg.eigh(moments)[1][:, np.argsort(np.argsort(np.diag(moments)))]
        turned[axis] = (vectors.T @ basis[axis]).astype(np.float32)
    return turned


def rescaled_basis(matrix: Array, factors: Array) -> Array:
    """The basis whose leading vectors span the same data once each position is multiplied by its factor."""
    return np.ascontiguousarray(np.linalg.qr((matrix * factors).T)[0].T, np.float32)
