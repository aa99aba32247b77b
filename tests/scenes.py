"""Small synthetic cubes, and damage to them."""

import string
from itertools import combinations

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d


def unit(values):
    return ((values - values.min()) / np.ptp(values)).astype(np.float32)


def scene(shape=(40, 44, 8), seed=0):
    """Smooth in every direction, with some fine texture that the pictures share."""
    rng = np.random.default_rng(seed)
    texture = gaussian_filter(rng.standard_normal(shape[:2]), 1.2).reshape(*shape[:2], *[1] * (len(shape) - 2))
    return unit(unit(gaussian_filter(rng.standard_normal(shape), 4)) + 0.2 * texture)


def low_fctn_rank(shape, rank=2, seed=0):
    """The contraction of smooth factors, each pair of which shares an index of length `rank`."""
    rng, axes = np.random.default_rng(seed), range(len(shape))
    links = dict(zip(combinations(axes, 2), string.ascii_lowercase, strict=False))
    names = [string.ascii_uppercase[a] + "".join(name for pair, name in links.items() if a in pair) for a in axes]
    factors = [gaussian_filter1d(rng.standard_normal((n, *[rank] * (len(shape) - 1))), 2, axis=0) for n in shape]
    return unit(np.einsum(",".join(names) + "->" + string.ascii_uppercase[: len(shape)], *factors, optimize=True))


def sampled(truth, rate, seed=0):
    return np.where(np.random.default_rng(seed).random(truth.shape) < rate, truth, np.nan)


def psnr(truth, result):
    return -10 * np.log10(np.mean((truth - result) ** 2, dtype=np.float64) + 1e-14)
