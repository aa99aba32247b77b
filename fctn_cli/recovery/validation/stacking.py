"""Stacking (Wolpert, 1992; Breiman, 1996): the mix of some estimates that predicts held-out samples best."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.entrywise import entrywise
from fctn_cli.recovery.validation.hiding import HeldOut

WEIGHT_DOUBT = 0.1  # the prior variance of the weights about an even split
FEWEST_CLUMPS = 10  # independent errors that the held-out samples count as, at least


def best_mix(held: HeldOut, residuals: Sequence[Array]) -> tuple[Array, float]:
    """The weights w ≥ 0 with Σ w = 1 that minimise ‖Σ wᵢ·residualᵢ‖², and that mix's gain over the first, in dB."""
    errors = np.stack(residuals, dtype=np.float64) * np.sqrt(held.weight)
    moments = errors @ errors.T + 1e-30 * np.eye(len(errors))
    ridge = np.diag(moments).min() / max(held.weight.sum() / held.clump, FEWEST_CLUMPS) / WEIGHT_DOUBT
    mix = least_on_simplex(moments + ridge * np.eye(len(moments)))
    return mix, 10 * math.log10(moments[0, 0] / max(mix @ moments @ mix, 1e-30))


def beats(held: HeldOut, residual: Array, rival: Array, price: float) -> bool:
    """Whether the `residual` is smaller than the `rival` by `price` dB, and by more than two standard errors."""
    savings = held.weight * (np.square(rival, dtype=np.float64) - 10 ** (price / 10) * np.square(residual))
    return bool(len(savings) and savings.sum() > 2 * savings.std() * math.sqrt(len(savings)))


def least_on_simplex(moments: Array) -> Array:
    """The w ≥ 0 with Σ w = 1 that minimises wᵀ·moments·w: non-negative least squares.

    On its own support, the minimiser is proportional to moments⁻¹·1. There are few estimates, so trying every
    support is exact, and takes less time than importing scipy.optimize does.
    """
    count, scale = len(moments), np.sqrt(np.diag(moments))
    correlations = moments / np.outer(scale, scale) + 1e-12 * np.eye(count)
    feasible = []
    for support in (list(each) for size in range(count) for each in combinations(range(count), size + 1)):
        weights = np.zeros(count)
        weights[support] = np.linalg.solve(correlations[np.ix_(support, support)], 1 / scale[support]) / scale[support]
        if weights.min() >= 0:
            feasible.append(weights / weights.sum())
    return min(feasible, key=lambda weights: weights @ moments @ weights)


def mixed(estimates: Sequence[Array], mix: Array) -> Array:
    if mix.max() == 1:
        return estimates[int(mix.argmax())]
    weights, used = zip(*((float(w), each) for w, each in zip(mix, estimates, strict=True) if w), strict=True)
    return entrywise(
        lambda *parts: reduce(np.add, map(np.multiply, weights, parts)), *used, out=np.empty_like(estimates[0])
    )
