"""Gives coarse bands the detail that the fine bands predict. Arrays are bands × rows × columns.

Averaging is linear. So if a band is a linear combination of some features of the fine bands, its cells are the same
combination of the features' cells, and the coefficients can be fitted to the cells themselves.
"""

from functools import lru_cache

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.averaging import averaged, repeated
from fctn_cli.recovery.pictures import blurred

MOST_GUIDES = 6  # principal components of the fine bands
BENDS = 24  # random sigmoids of those, with which the fit can follow a curved relation between bands
PRIOR_CELLS = 10  # cells that the prior of no detail counts as
LOCAL_PRIOR = 0.4  # the weight of the whole picture in each local fit


def details(fine: Array, cells: Array, weight: Array, ratio: int, seed: int) -> dict[str, Array]:
    """Candidates for what `interpolated(cells)` lacks. Each averages to 0 in every cell.

    `weight` says how far to believe each cell.
    """
    found = {"interpolation": np.zeros((len(cells), *fine.shape[1:]), np.float32)}
    if len(guides := _components(fine)):
        features = _features(guides, np.random.default_rng(seed))
        whole = np.tensordot(slopes(averaged(features, ratio), cells, weight), features, 1)
        local, left = _local(guides, np.stack([cells, cells - averaged(whole, ratio)]), weight, ratio)
        found |= {"local regression": detail_of(local, ratio), "regression": detail_of(whole + left, ratio)}
    return found


def slopes(features: Array, cells: Array, weight: Array | None = None) -> Array:
    """Bands × features: the ridge regression of the contrasts of `cells` on those of the `features`' cells."""
    weight = np.ones(cells.shape[1:]) if weight is None else weight.astype(np.float64)
    design, targets = ((contrast(each) * weight).reshape(len(each), weight.size) for each in (features, cells))
    gram = design @ design.T
    gram += np.diag(np.diag(gram) * PRIOR_CELLS / np.sum(weight**2) + 1e-12)
    return np.linalg.solve(gram, design @ targets.T).T.astype(np.float32)


def interpolated(cells: Array, ratio: int) -> Array:
    """A smooth picture whose cells have those means."""
    return _enlarging(cells.shape[-2], ratio) @ cells @ _enlarging(cells.shape[-1], ratio).T


def detail_of(pictures: Array, ratio: int) -> Array:
    return pictures - interpolated(averaged(pictures, ratio), ratio)


@lru_cache(maxsize=16)
def _enlarging(length: int, ratio: int) -> Array:
    """Pixels × cells, along one axis: a Gaussian of half a cell around each, with weights that give the means."""
    distance = (np.arange(length * ratio)[:, None] + 0.5) / ratio - 0.5 - np.arange(length)
    bells = np.exp(-np.minimum(2 * distance**2, 60))
    bells /= bells.sum(1, keepdims=True)
    matrix = bells @ np.linalg.inv(bells.reshape(length, ratio, length).mean(1))
    return np.where(np.abs(matrix) > 1e-9, matrix, 0).astype(np.float32)  # subnormal numbers are slow


def contrast(cells: Array) -> Array:
    """Each cell against its neighbours. The finest contrasts are most like the detail that is sought."""
    return cells - blurred(cells, 1)


def _components(fine: Array) -> Array:
    """The strongest principal components, each scaled part of the way to a variance of 1."""
    pixels = fine.reshape(len(fine), fine.shape[1] * fine.shape[2])
    pixels = pixels[np.ptp(pixels, 1) > 0]
    pixels = (pixels - pixels.mean(1, keepdims=True)) / pixels.std(1, keepdims=True)
    power, axes = np.linalg.eigh(pixels @ pixels.T / pixels.shape[1])
    return ((axes / (power + 0.02) ** 0.35).T[-MOST_GUIDES:] @ pixels).reshape(-1, *fine.shape[1:])


def _features(guides: Array, rng: np.random.Generator) -> Array:
    """The guides; their steps to four neighbours, for bands that are shifted or less sharp; and sigmoids of them."""
    count, rows, columns = guides.shape
    padded, pixels = np.pad(guides, ((0, 0), (1, 1), (1, 1)), "edge"), guides.reshape(count, -1)
    steps = [padded[:, i : i + rows, j : j + columns] - guides for i, j in ((0, 1), (2, 1), (1, 0), (1, 2))]
    normals = rng.standard_normal((BENDS, count), np.float32) / np.float32(count**0.5)
    centres = np.sum(normals * pixels[:, rng.integers(rows * columns, size=BENDS)].T, 1, keepdims=True)
    return np.concatenate([guides, *steps, np.tanh(normals @ pixels - centres).reshape(BENDS, rows, columns)])


def _local(guides: Array, cells: Array, weight: Array, ratio: int) -> Array:
    """The guides' detail, times slopes that are fitted around each cell. `cells` is … × rows × columns."""
    count = len(guides)
    both = contrast(np.concatenate([averaged(guides, ratio), cells.reshape(-1, *cells.shape[-2:])])) * weight
    moments = blurred(both[:count, None] * both, 1, 2, 2)
    moments += LOCAL_PRIOR * moments.mean((2, 3), keepdims=True)
    moments = np.moveaxis(moments, (0, 1), (2, 3))
    ridge = np.diag(1e-3 * np.mean(both[:count] ** 2, (1, 2)) + 1e-12)
    fitted = np.linalg.solve(moments[..., :count] + ridge, moments[..., count:])
    fitted = blurred(np.ascontiguousarray(np.moveaxis(fitted, (2, 3), (0, 1))), 1)
    total = sum(repeated(own, ratio) * detail for own, detail in zip(fitted, detail_of(guides, ratio), strict=True))
    return np.reshape(total, (*cells.shape[:-2], *guides.shape[1:]))
