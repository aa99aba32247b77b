"""Plain fills, for a start."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import in_pieces
from fctn_cli.recovery.damage.holes import nearest_known
from fctn_cli.tensor.gradients import gradient, gradient_adjoint
from fctn_cli.tensor.transforms import apply_along

BIHARMONIC_STEPS = 16  # enough for gaps a few pixels wide


def linear_fill(observed: Array, axis: int, fallback: Array) -> Array:
    """Interpolate along `axis`. Lines without a sample take `fallback`."""
    here, before, after = nearest_known(np.isfinite(observed), axis)
    low, high = (np.take_along_axis(observed, np.clip(at, 0, len(here) - 1), axis) for at in (before, after))
    filled = low + (high - low) * ((here - before) / np.maximum(after - before, 1)).astype(np.float32)
    return np.where(np.isnan(filled), fallback, filled)


def _doubling(length: int) -> Array:
    """Linear interpolation from half as many points."""
    position = np.clip(np.arange(length) / 2 - 0.25, 0, (length - 1) // 2)
    return np.maximum(1 - np.abs(position[:, None] - np.arange((length + 1) // 2)), 0).astype(np.float32)


def smooth_fill(observed: Array) -> Array:
    """Fill each picture from ever coarser means of itself. One without a sample becomes 0."""

    def fill(sums: Array, weight: Array) -> Array:
        means = sums / np.maximum(weight, 1e-9)
        if max(sums.shape[-2:]) == 1:
            return means
        rows, columns = (_doubling(length) for length in sums.shape[-2:])
        coarse = fill(*(apply_along(apply_along(each, rows.T, -2), columns.T, -1) for each in (sums, weight)))
        trust = np.minimum(weight, 1)
        return trust * means + (1 - trust) * apply_along(apply_along(coarse, rows, -2), columns, -1)

    known = np.isfinite(observed)
    return fill(np.where(known, observed, 0), known.astype(np.float32))


def _laplacian(pictures: Array) -> Array:
    out = gradient_adjoint(gradient(pictures, pictures.ndim - 2), pictures.ndim - 2)
    out += gradient_adjoint(gradient(pictures, pictures.ndim - 1), pictures.ndim - 1)
    return out


def biharmonic_fill(start: Array, missing: Array) -> Array:
    """Lower each picture's Σ (Δx)² from `start`, by conjugate gradients. Wide gaps change only at their rims."""
    estimate = start.copy()
    pictures, gaps = (array.reshape(-1, *array.shape[-2:]) for array in (estimate, missing))

    def solve(part: slice) -> None:
        residual = -_laplacian(_laplacian(pictures[part])) * gaps[part]
        direction, size = residual.copy(), float(np.vdot(residual, residual))
        for _ in range(BIHARMONIC_STEPS):
            image = _laplacian(_laplacian(direction)) * gaps[part]
            curvature = float(np.vdot(direction, image))
            if not curvature > 1e-20:
                return
            pictures[part] += size / curvature * direction
            residual -= size / curvature * image
            size, before = float(np.vdot(residual, residual)), size
            direction = residual + size / before * direction

    in_pieces(solve, len(pictures), pictures[0].size)
    return estimate


def across_pictures(values: Array) -> Array:
    """Fill wholly missing pictures from their neighbours."""
    for axis in reversed(range(values.ndim - 2)):
        values = linear_fill(values, axis, values) if np.isnan(values).any() else values
    return values
