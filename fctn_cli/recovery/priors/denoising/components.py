"""Denoises the principal components of a stack of pictures, as FastHyDe does (Zhuang and Bioucas-Dias, 2018).

Arrays are … × rows × columns, and carry noise of variance 1.
"""

import math
from collections.abc import Callable

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.noise_spectrum import WHITE, NoiseSpectrum
from fctn_cli.recovery.priors.denoising.sliding import shrink_patches
from fctn_cli.recovery.priors.spectral.basis import LONGEST_LEARNED
from fctn_cli.recovery.tiles import Tiling
from fctn_cli.tensor.transforms import apply_along, dct_matrix

PATCH_SIDE = 6  # under white noise: larger patches suit smooth pictures, and smaller ones edges
TILE_SIDE, TILE_OVERLAP = 32, 0.25  # each tile has its own components: smaller ones follow motion, and learn noise
LONG = 16  # positions along an axis, from which its weak components are worth dropping
EDGE = 2.0  # times the weakest signal that stands out of the noise's own eigenvalues
EMPTY = 1e-3  # a component of the pilot with less power than this is left out


def first_estimate(
    noisy: Array,
    spectrum: NoiseSpectrum = WHITE,
    scale: Array | float = 1.0,
    advance: Callable[[float], None] = lambda done: None,
) -> Array:
    """`scale` holds each picture's factor to the units in which neighbouring pictures are alike."""
    mean = noisy.mean((-2, -1), keepdims=True)
    core, bases = spectrum.opponents(noisy - mean), []
    for axis in range(0 if spectrum.by_channel else noisy.ndim - 2):
        factors = np.moveaxis(np.broadcast_to(scale, mean.shape), axis, 0).reshape(noisy.shape[axis], -1).mean(1)
        bases.append(_signal_subspace(spectrum.whitened(core), axis, factors))
        core = apply_along(core, bases[-1], axis)
    variances = np.ones((1, PATCH_SIDE, PATCH_SIDE), np.float32) if spectrum.is_white else spectrum.power
    tiling = Tiling.of_pictures(core.shape, TILE_SIDE * variances.shape[-1] // PATCH_SIDE, TILE_OVERLAP)
    clean = tiling.blend(lambda regions: _filter_tile(core[regions[0]], variances, len(bases))[None], 1, advance)
    for axis, basis in enumerate(bases):
        clean = apply_along(clean, basis.T, axis)
    return spectrum.opponents(clean, back=True) + mean


def _filter_tile(tile: Array, variances: Array, mixed_axes: int) -> Array:
    """A hard threshold in each picture, and then a Wiener filter on the principal components of that."""
    mean, side = tile.mean((-2, -1), keepdims=True), variances.shape[-1]
    tile = tile - mean
    pilot = shrink_patches(tile.reshape(-1, *tile.shape[-2:]), None, variances, min(side // 2, 4)).reshape(tile.shape)
    bases = [principal_axes(pilot, axis)[1] for axis in range(mixed_axes)]
    for axis, basis in enumerate(bases):
        tile, pilot = apply_along(tile, basis, axis), apply_along(pilot, basis, axis)
    used = np.mean(pilot**2, (-2, -1)) > (EMPTY if bases else -1)
    result = np.zeros_like(tile)
    result[used] = shrink_patches(tile[used], pilot[used], variances, min(side // 3, 4))
    for axis, basis in enumerate(bases):
        result = apply_along(result, basis.T, axis)
    return result + mean


def principal_axes(values: Array, axis: int) -> tuple[Array, Array]:
    """The mean power along each principal axis, and those axes as rows, the strongest first."""
    fibres = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
    if len(fibres) > LONGEST_LEARNED:
        return np.mean((dct_matrix(len(fibres)) @ fibres) ** 2, 1), dct_matrix(len(fibres))
    power, vectors = np.linalg.eigh((fibres @ fibres.T).astype(np.float64) / fibres.shape[1])
    return power[::-1], np.ascontiguousarray(vectors.T[::-1], np.float32)


def _binned(pictures: Array) -> Array:
    """Sums of 2 × 2 pixels, scaled to keep white noise as it is. Smooth components stand out of it twice as well."""
    if min(pictures.shape[-2:]) < 2 * LONG:
        return pictures
    rows = pictures[..., :-1:2, :] + pictures[..., 1::2, :]
    return (rows[..., :-1:2] + rows[..., 1::2]) / 2


def _signal_subspace(values: Array, axis: int, factors: Array) -> Array:
    """The orthonormal rows that take `values` to the components along `axis` that hold signal.

    With n fibres of length p, noise alone has eigenvalues up to (1 + √(p/n))² (Marchenko and Pastur, 1967).
    """
    length = values.shape[axis]
    if not LONG <= length <= LONGEST_LEARNED:
        return principal_axes(values, axis)[1]
    values = _binned(values)
    (power, basis), count = principal_axes(values, axis), values.size // length
    least = EDGE * math.sqrt(length / count)
    rank = max(int(np.sum(power > (1 + least) * (1 + length / count / least))), 1)
    strength = np.sqrt(count * np.maximum(power[:rank], 1e-9))
    loadings = _smoothed(basis[:rank].T * strength, factors) / strength
    return np.ascontiguousarray(np.linalg.qr(loadings)[0].T, np.float32)


def _smoothed(loadings: Array, factors: Array) -> Array:
    """Smooth each column, which has noise of variance 1, as far as Stein's unbiased risk estimate advises.

    The penalty is on the differences of loadings·factors between neighbours. Where those are large, nothing changes.
    """
    differences = np.diff(np.diag(factors.astype(np.float64)), axis=0)
    roughness, modes = np.linalg.eigh(differences.T @ differences)
    weights = np.append(0, np.logspace(-2, 5, 29)) / roughness.mean()
    gains, coefficients = 1 / (1 + weights[:, None] * np.maximum(roughness, 0)), modes.T @ loadings
    risk = (1 - gains) ** 2 @ coefficients**2 + 2 * gains.sum(1, keepdims=True)
    return modes @ (gains[risk.argmin(0)].T * coefficients)
