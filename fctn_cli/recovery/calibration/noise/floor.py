"""Measures white noise where the scene has least detail. In a mosaic, fine texture is aliased and looks white too."""

import numpy as np

from fctn_cli.arrays import Array

BLOCK = 3  # squares of 2 × 2 pixels along each side
FLAT, FEWEST = 0.08, 500  # the share of the blocks that is used, and the differences that they must hold
CLIPPED = 0.2  # of a block's values: with more at an end of the range, it shows no noise


def white_floor(patches: Array) -> float | None:
    """The variance in the flattest blocks of patches × pictures × rows × columns; None if there are too few.

    Steps along rows and columns choose the blocks, and diagonal differences measure them. Under white noise the two
    are independent, so the choice does not lower the measure.
    """
    rows, columns = (length // (2 * BLOCK) for length in patches.shape[-2:])
    whole = patches[..., : 2 * BLOCK * rows, : 2 * BLOCK * columns]
    squares = whole.reshape(*patches.shape[:2], rows, BLOCK, 2, columns, BLOCK, 2).transpose(4, 7, 0, 2, 5, 1, 3, 6)
    corners = squares.reshape(4, len(patches) * rows * columns, patches.shape[1], BLOCK**2)
    if not corners.size:
        return None
    at_end = sum(corners == extreme.reduce(corners, (0, 1, 3), keepdims=True) for extreme in (np.fmin, np.fmax))
    a, b, c, d = corners[:, np.isfinite(corners).all((0, 2, 3)) & (np.mean(at_end, (0, 2, 3)) < CLIPPED)]
    count = max(round(FLAT * len(a)), FEWEST // (patches.shape[1] * BLOCK**2), 1)
    if 2 * count > len(a):
        return None
    flattest = np.argsort(np.mean(np.square(a + b - c - d) + np.square(a - b + c - d), (1, 2)))[:count]
    return float(np.mean(np.square(a - b - c + d)[flattest])) / 4
