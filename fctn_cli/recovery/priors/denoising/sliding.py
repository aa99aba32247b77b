"""Shrinkage in the cosine transforms of overlapping patches (Yu and Sapiro, 2011), for white noise of variance 1."""

from functools import lru_cache

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.tensor.transforms import dct_matrix

SIDE = 6  # of a patch: larger ones suit smooth pictures, and smaller ones edges
THRESHOLD = 2.7  # standard deviations of the noise, below which a coefficient is dropped
TAPER = 2.0  # the β of the Kaiser window that weights a patch's pixels


@lru_cache(maxsize=16)
def _frame(length: int, step: int) -> tuple[Array, Array, Array]:
    """Along one axis: the analysis and synthesis matrices, (frequency, patch) × position, and the patches' windows."""
    side = min(SIDE, length)
    starts = np.clip(np.arange(min(step - side, 0), length, min(step, side)), 0, length - side)
    analysis, windows = np.zeros((side, len(starts), length), np.float32), np.zeros((len(starts), length), np.float32)
    for patch, start in enumerate(starts):
        analysis[:, patch, start : start + side] = dct_matrix(side)
        windows[patch, start : start + side] = np.kaiser(side, TAPER)
    return analysis.reshape(-1, length), (analysis * windows).reshape(-1, length), windows


def shrink_patches(pictures: Array, pilot: Array | None, step: int) -> Array:
    """Filter a stack of `pictures` in patches `step` apart: by a hard threshold, or by the Wiener gain of a `pilot`.

    A patch counts in the mean by the inverse of the noise that it lets through, as in BM3D (Dabov et al., 2007).
    """
    (rows, to_rows, row_windows), (columns, to_columns, column_windows) = (_frame(n, step) for n in pictures.shape[-2:])
    result, batch = np.empty_like(pictures), max(1, (1 << 16) // (len(rows) * len(columns)))
    for start in range(0, len(pictures), batch):
        part = slice(start, start + batch)
        coefficients = rows @ pictures[part] @ columns.T
        if pilot is None:
            gain = (np.abs(coefficients) > THRESHOLD).astype(np.float32)
        else:
            gain = np.square(rows @ pilot[part] @ columns.T)
            gain /= gain + 1
        gain = gain.reshape(len(gain), -1, len(row_windows), len(columns) // len(column_windows), len(column_windows))
        weight = 1 / np.maximum(np.square(gain).sum(1).sum(2), 0.5)
        gain *= weight[:, None, :, None]
        coefficients *= gain.reshape(coefficients.shape)
        result[part] = to_rows.T @ coefficients @ to_columns / (row_windows.T @ weight @ column_windows)
    return result
