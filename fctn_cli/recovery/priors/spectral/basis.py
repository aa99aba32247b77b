"""The orthonormal basis of the spectral model: the DCT across a picture, and a learned one along other axes."""

import math
from collections.abc import Sequence

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.priors.spectral.spectrum import Spectrum
from fctn_cli.tensor.transforms import dct_matrix, transform

LONGEST_LEARNED = 640  # a longer axis keeps the DCT: its eigenvectors cost more than the rest of a step
LOUD = 30  # a fibre this far above the noise has a full vote; lower lets faint ones vote, and learns slowly
CAUTION = 0.3  # the share of the posterior variance that holds the basis where it is; 1 is plain EM


def cosine_basis(shape: tuple[int, ...]) -> list[Array]:
    return [dct_matrix(length) for length in shape]


def learned_basis(
    basis: list[Array], parts: list[Array], spectrum: Spectrum, noise: float, cells: Sequence[Array | float] = (1.0,)
) -> list[Array]:
    """Turn each non-spatial matrix toward the principal axes of one array, whose coefficients carry `noise`.

    Each of the `parts` holds the first coefficients along each axis, and counts where its `cells` are 1.
    """
    power, counts = spectrum.power, spectrum.counts
    gain = power / (power + noise)
    # The lower half of the spatial frequencies holds nearly all the votes, at a quarter of the cost.
    rows, columns = (max(16, length // 2) for length in spectrum.shape[-2:])
    corners = [part[..., :rows, :columns] for part in parts]
    shares = [
        table[:, :end].sum(1) / table.sum(1) for table, end in zip(spectrum.bins[-2:], (rows, columns), strict=True)
    ]
    corner_counts = counts * np.outer(*shares) * sum(cells)
    turned = list(basis)
    for axis, length in enumerate(spectrum.shape[:-2]):
        if length > LONGEST_LEARNED:
            continue
        fibre_power = length * (power * counts).sum(axis + 1, keepdims=True) / counts.sum(axis + 1, keepdims=True)
        vote, table = 1 / (fibre_power + LOUD * noise), spectrum.bins[axis]
        others = tuple(a for a in range(power.ndim) if a != axis + 1)
        doubt = (vote * gain * noise * corner_counts).sum(others) / table.sum(1)
        moments = np.diag(CAUTION * doubt @ table).astype(np.float64)
        for corner, own in zip(corners, cells, strict=True):
            fibres = transform(gain * np.sqrt(vote) * own, spectrum.bins_of(corner.shape), transposed=True)
            fibres *= corner
            count = corner.shape[axis + 1]
            fibres = fibres.reshape(-1, count, math.prod(corner.shape[axis + 2 :]))
            moments[:count, :count] += (fibres @ fibres.mT).sum(0, dtype=np.float64)
        # Each new vector takes the place of the old one of the same rank, so the spectrum still fits.
        vectors = np.linalg.eigh(moments)[1][:, np.argsort(np.argsort(np.diag(moments)))]
        turned[axis] = (vectors.T @ basis[axis]).astype(np.float32)
    return turned


def rescaled_basis(matrix: Array, factors: Array) -> Array:
    """The basis whose leading vectors span the same data once each position is multiplied by its factor."""
    return np.ascontiguousarray(np.linalg.qr((matrix * factors).T)[0].T, np.float32)
