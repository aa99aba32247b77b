"""Shrinkage in the cosine transforms of overlapping patches (Yu and Sapiro, 2011)."""

from functools import lru_cache

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.tensor.transforms import dct_matrix

THRESHOLD = 2.7  # standard deviations of the noise, below which a coefficient is dropped
TAPER = 2.0  # the β of the Kaiser window that weights a patch's pixels


@lru_cache(maxsize=16)
def _frame(length: int, side: int, step: int) -> tuple[Array, Array, Array]:
    """Along one axis: the analysis and synthesis matrices, (frequency, patch) × position, and the patches' windows."""
    side = min(side, length)
    starts = np.clip(np.arange(min(step - side, 0), length, min(step, side)), 0, length - side)
    analysis, windows = np.zeros((side, len(starts), length), np.float32), np.zeros((len(starts), length), np.float32)
    for patch, start in enumerate(starts):
        analysis[:, patch, start : start + side] = dct_matrix(side)
        windows[patch, start : start + side] = np.kaiser(side, TAPER)
    return analysis.reshape(-1, length), (analysis * windows).reshape(-1, length), windows


def shrink_patches(pictures: Array, pilot: Array | None, variances: Array, step: int) -> Array:
    """Filter a stack of `pictures` in patches `step` apart: by a hard threshold, or by the Wiener gain of a `pilot`.

    `variances` has the noise at each frequency of a patch: side × side, for each picture or once for all.
    A patch counts in the mean by the inverse of the noise that it lets through, as in BM3D (Dabov et al., 2007).
    """
    frames = (_frame(length, variances.shape[-1], step) for length in pictures.shape[-2:])
    (rows, to_rows, row_windows), (columns, to_columns, column_windows) = frames
    height, width = len(rows) // len(row_windows), len(columns) // len(column_windows)
    variances = np.broadcast_to(variances[:, :height, None, :width, None], (len(pictures), height, 1, width, 1))
    shape = -1, height, len(row_windows), width, len(column_windows)
    result, batch = np.empty_like(pictures), max(1, (1 << 16) // (len(rows) * len(columns)))
    for start in range(0, len(pictures), batch):
        part = slice(start, start + batch)
        coefficients, noise = (rows @ pictures[part] @ columns.T).reshape(shape), variances[part]
        if pilot is None:
            gain = (np.square(coefficients) > THRESHOLD**2 * noise).astype(np.float32)
        else:
            gain = np.square(rows @ pilot[part] @ columns.T).reshape(shape)
            gain /= gain + noise
        weight = 1 / np.maximum((np.square(gain) * noise).sum(1).sum(2), noise[:, 0, :, 0] / 2)
        gain *= weight[:, None, :, None]
        coefficients *= gain
        flat = coefficients.reshape(-1, len(rows), len(columns))
        result[part] = to_rows.T @ flat @ to_columns / (row_windows.T @ weight @ column_windows)
    return result
