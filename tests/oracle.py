"""The paper's completion model by a plain ADMM: float64, full SVDs, explicit multipliers, a cold start.

Like fctn, it has one multiplier for each axis and averages the unfoldings' shrinkages. So it checks fctn's arithmetic,
and not that departure from the paper.
"""

from itertools import combinations

import numpy as np
from scipy.fft import dctn, idctn


def difference_matrix(length):
    matrix = np.eye(length, k=1) - np.eye(length)
    matrix[-1] = 0
    return matrix


def along(matrix, tensor, axis):
    return np.moveaxis(np.tensordot(matrix, tensor, (1, axis)), 0, axis)


def log_prox(values, weight, scale):
    """The minimiser of weight·scale·log(1 + x / scale) + ½(x − v)²."""
    root = (values - scale + np.sqrt(np.maximum((values + scale) ** 2 - 4 * weight * scale, 0))) / 2
    root = np.maximum(root, 0)
    return np.where(weight * scale * np.log1p(root / scale) + (root - values) ** 2 / 2 < values**2 / 2, root, 0)


def shrink(tensor, rows, weight, softness):
    moved = np.moveaxis(tensor, rows, range(len(rows)))
    left, values, right = np.linalg.svd(moved.reshape(np.prod(moved.shape[: len(rows)]), -1), full_matrices=False)
    matrix = (left * log_prox(values, weight, softness * values[0])) @ right
    return np.moveaxis(matrix.reshape(moved.shape), range(len(rows)), rows)


def reference_admm(observed, mu=0.02, growth=1.03, softness=0.3, iterations=300, tolerance=1e-4):
    """Fill the NaNs of data in the unit range, until a step changes the estimate by under `tolerance` of its norm."""
    observed, known, axes = observed.astype(np.float64), np.isfinite(observed), range(observed.ndim)
    splits = [rows for rows in combinations(axes, len(axes) // 2) if len(axes) % 2 or 0 in rows]
    differences = [difference_matrix(length) for length in observed.shape]
    eigenvalues = np.meshgrid(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in observed.shape), indexing="ij")
    estimate = np.where(known, observed, np.nanmean(observed))
    duals, data_dual = [np.zeros_like(estimate) for _ in axes], np.zeros_like(estimate)
    for _ in range(iterations):
        fitted = np.where(known, observed, estimate + data_dual)
        points = [along(differences[t], estimate, t) + duals[t] for t in axes]
        shrunk = [np.mean([shrink(v, rows, 1 / (len(axes) * mu), softness) for rows in splits], 0) for v in points]
        right = fitted - data_dual + sum(along(differences[t].T, shrunk[t] - duals[t], t) for t in axes)
        previous, estimate = estimate, idctn(dctn(right) / (1 + sum(eigenvalues)))
        duals = [(duals[t] + along(differences[t], estimate, t) - shrunk[t]) / growth for t in axes]
        data_dual, mu = (data_dual + estimate - fitted) / growth, mu * growth
        if np.linalg.norm(estimate - previous) < tolerance * np.linalg.norm(estimate):
            break
    return estimate
