"""Fills a mosaic with the picture x that minimises Σ gᵀ·C⁻¹·g, over its differences g along four directions.

C is the covariance between the bands of those differences near each pixel. It says that they are small along an edge,
and how the bands step together across it, which is a local linear model between bands. So a red edge moves the red
band alone, and a grey one all. C and x are estimated in turn, by reweighted least squares.

Arrays are bands × rows × columns.
"""

import math
from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.recovery.pictures import blurred
from fctn_cli.recovery.priors.mosaic import loops
from fctn_cli.recovery.solvers.conjugate_gradients import conjugate_gradients
from fctn_cli.recovery.tiles import Tiling

DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
BENDS, STEPS = (np.array([(*each, *taps) for each in DIRECTIONS], np.float32) for taps in ((1, -2, 1), (0, -1, 1)))
TILE_SIDE, TILE_OVERLAP = 208, 0.08  # a tile's covariances stay in the cache
FLOOR = 0.01  # of the bands' variance: weaker differences are not told apart
ITERATIONS = 11  # of conjugate gradients in each round


class Model(NamedTuple):
    """The figures were chosen on Bayer mosaics of photos, and on 4 × 4 mosaics of laboratory and airborne spectra."""

    stencils: Array
    weights: tuple[float, ...]  # of the stencils
    own: tuple[float, float]  # the share of a band's variance that the others are not expected to have: first and last
    neighbours: float  # bands, over which that share is correlated
    shrinkage: float  # of the local covariance toward the expected one
    steering: float  # the exponent on how much smoother a direction is than the rest
    width: float  # cells: the standard deviation of the window for the covariances
    rounds: int


# Where a band's samples are near each other, curvature is the better guide. Across wider gaps it would overshoot.
FEW_BANDS = Model(np.vstack([BENDS, STEPS]), (1,) * 4 + (0.3,) * 4, (0.9, 0.5), 1.0, 0.3, 0.7, 1.2, 4)
MANY_BANDS = Model(STEPS, (1,) * 4, (0.8, 0.8), 1.6, 0.2, 0.0, 0.6, 8)


def demosaic(values: Array, work: float = 1.0, noise: float = 0.0) -> tuple[Array, Array]:
    """Fill `values`, which keep their samples. Also give each entry's variance given its neighbours, up to a factor.

    `work` multiplies the number of rounds, and `noise` is the variance of the samples' noise.
    """
    known = np.isfinite(values)
    samples, counts = np.where(known, values, 0), np.maximum(known.sum((1, 2), keepdims=True), 1)
    mean = samples.sum((1, 2), np.float64, keepdims=True) / counts
    spread = np.sqrt(np.sum(np.square(samples - mean) * known, (1, 2), keepdims=True) / counts) + 1e-12
    unit = np.sqrt(spread * spread.mean())  # half way to bands of equal contrast
    standard = ((values - mean) / unit).astype(np.float32)
    floor = FLOOR + 3 * noise / float(np.mean(unit**2))

    def tiles(regions: list[Region]) -> Array:
        return np.stack(_solve(standard[regions[0][1:]], work, floor))[None]

    tiling = Tiling.of_pictures((2, *values.shape), TILE_SIDE, TILE_OVERLAP)
    estimate, doubt = tiling.blend(tiles, 1, lambda done: None)
    return np.where(known, values, estimate * unit + mean).astype(np.float32), (doubt * unit**2).astype(np.float32)


def _solve(values: Array, work: float, floor: float) -> tuple[Array, Array]:
    from scipy.ndimage import gaussian_filter

    count, height, width = values.shape
    model, side = (FEW_BANDS, 1) if count <= 4 else (MANY_BANDS, round(math.sqrt(count)))
    # A margin without samples lets every real pixel have all its differences.
    values = np.pad(values, [(0, 0), *((1, 1 + -(n + 2) % side) for n in (height, width))], constant_values=np.nan)
    values = np.ascontiguousarray(values)
    known = np.isfinite(values)
    spacings = (1,) if side == 1 else (1, 2, side // 2)
    estimate = blurred(np.where(known, values, 0), *spacings) / (blurred(known.astype(np.float32), *spacings) + 1e-6)
    estimate = np.where(known, values, estimate)

    def minimised(stencils: Array, precisions: Array) -> tuple[Array, Array]:
        diagonal = np.einsum("diaaj,d->aij", precisions, np.sum(stencils[:, 2:] ** 2, 1))
        doubt = (2 / (diagonal + blurred(diagonal, 1))).repeat(side, 1).repeat(side, 2)
        scaling, free = doubt * ~known, (~known).astype(np.float32)

        def system(pictures: Array) -> Array:
            return np.asarray(loops.gradient(pictures, stencils, precisions) * free)

        return estimate - conjugate_gradients(system, system(estimate), ITERATIONS, [scaling.__mul__]), doubt

    first, *shares = np.geomspace(*model.own, math.ceil(work * model.rounds) + 1)
    cells = (2, values.shape[1] // side, count, count, values.shape[2] // side)
    even = np.broadcast_to(np.linalg.inv(_expected(count, first, model))[..., None], cells).copy()
    estimate, doubt = minimised(model.stencils[:2], even)
    for share in shares:
        local = loops.moments(estimate, model.stencils, side)
        gaussian_filter(local, (0, model.width, 0, 0, model.width), output=local, truncate=2.5)
        power = np.einsum("diaaj->dij", local)[:, :, None, None] / count + np.float32(floor)
        local += (model.shrinkage * power + np.float32(floor)) * _expected(count, share, model)[..., None]
        loops.invert(local.reshape(-1, *cells[2:]))
        local *= np.array(model.weights, np.float32).reshape(-1, 1, 1, 1, 1) * (power.mean(0) / power) ** model.steering
        estimate, doubt = minimised(model.stencils, local)
    return estimate[:, 1 : 1 + height, 1 : 1 + width], doubt[:, 1 : 1 + height, 1 : 1 + width]


def _expected(count: int, own: float, model: Model) -> Array:
    """The covariance between bands, before the scene is known."""
    apart = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    return (1 - own + own * np.exp(-apart / model.neighbours)).astype(np.float32)
