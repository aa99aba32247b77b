"""Quality against a truth: means over the row × column slices, on the entries where both have a value."""

import math
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array, Grid
from fctn_cli.parallel import in_pieces

WINDOW = 7  # SSIM's square window and its two constants are scikit-image's defaults
LUMINANCE, CONTRAST = 0.01**2, 0.03**2
EXACT = 1e-12  # the squared error of an exact slice, which so scores 120 dB and keeps the mean finite


@dataclass(frozen=True)
class Quality:
    """A figure is None where it is undefined, as SSIM is on a picture smaller than its window."""

    mpsnr: float | None
    mssim: float | None
    mrse: float | None


def measure(truth: Grid, result: Grid, low: float, high: float, patch_entries: int = 1 << 21) -> Quality:
    """Compare two grids, rows × columns × the rest, patch by patch. The truth ranges from `low` to `high`."""
    (rows, columns, *rest), span = truth.shape, high - low or 1.0
    side = max(math.isqrt(patch_entries // math.prod(rest)), WINDOW)
    sums = np.zeros((5, math.prod(rest)))
    for top in range(0, rows, side):
        for left in range(0, columns, side):
            region = slice(top, min(top + side + WINDOW - 1, rows)), slice(left, min(left + side + WINDOW - 1, columns))
            sums += _patch_sums(truth[region], result[region], side, low, span)
    count, error, energy, windows, similarity = sums
    seen, lit, wide = count > 0, energy > 0, windows > 0
    return Quality(
        _mean(-10 * np.log10(np.maximum(error[seen] / count[seen], EXACT))),
        _mean(similarity[wide] / windows[wide]),
        _mean(np.sqrt(error[lit] / energy[lit])),
    )


def _mean(values: Array) -> float | None:
    return float(values.mean()) if len(values) else None


def _patch_sums(truth: Array, result: Array, side: int, low: float, span: float) -> Array:
    """The sums for each slice. Past `side`, the patch only completes the windows that begin before it."""
    x, y = (((each - low) / span).astype(np.float32).reshape(*each.shape[:2], -1) for each in (truth, result))

    def piece(part: slice) -> Array:
        own, wider = np.s_[part, :side], np.s_[part.start : part.stop + WINDOW - 1]
        squares = np.square(x[own] - y[own])
        both = np.isfinite(squares)
        energy = np.square(x[own] + np.float32(low / span))
        similarity = _similarity(x[wider], y[wider], low / span)
        whole = np.isfinite(similarity)
        terms = both, np.where(both, squares, 0), np.where(both, energy, 0), whole, np.where(whole, similarity, 0)
        return np.stack([term.sum(0, dtype=np.float32).sum(0, dtype=np.float64) for term in terms])

    return np.sum(in_pieces(piece, min(side, len(x)), x[0].size), 0)


def _window_means(values: Array) -> Array:
    for _ in range(2):
        length = max(len(values) - WINDOW + 1, 0)
        total = values[:length].copy(order="K")
        for shift in range(1, WINDOW):
            total += values[shift : shift + length]
        values = total.swapaxes(0, 1)
    return values / WINDOW**2


def _similarity(x: Array, y: Array, offset: float) -> Array:
    """SSIM of each window, from the moments of x − y: those of x and y alone would cancel in float32."""
    difference = x - y
    mean_x, gap = _window_means(x), _window_means(difference)
    mean_y, unbiased = mean_x - gap, WINDOW**2 / (WINDOW**2 - 1)
    variances = unbiased * (_window_means(x * x + y * y) - mean_x**2 - mean_y**2)
    mismatch = unbiased * (_window_means(difference * difference) - gap**2)
    brightness = (mean_x + np.float32(offset)) ** 2 + (mean_y + np.float32(offset)) ** 2
    return (1 - gap**2 / (brightness + LUMINANCE)) * (1 - mismatch / (variances + CONTRAST))
