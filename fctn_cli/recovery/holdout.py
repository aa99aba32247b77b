"""Samples that are kept from the models, to judge them by."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.masks import persistence

SCATTERED_SHARE = 0.04  # more judge better, and leave less to learn from
MOST_SCATTERED = 12_000  # enough to tell two estimates 0.05 dB apart
GAP_SHARE = 0.15  # gaps err together, so it takes many more of their entries
FEWEST_IN_GAPS = 2_000
WEIGHT_DOUBT = 0.1  # the prior variance of a blend's weights about an even split


@dataclass(frozen=True)
class HeldOut:
    """Flat positions, the values there, and how much each counts."""

    index: Array
    values: Array
    weight: Array

    def residual(self, estimate: Array) -> Array:
        return self.values - estimate.ravel()[self.index]

    def error(self, estimate: Array, scale: Array | None = None) -> float:
        """The root-mean-square error. `scale` has a factor for each picture, to measure it in other units."""
        residual = self.residual(estimate)
        if scale is not None:
            residual = residual * scale.ravel()[self.index // (estimate.shape[-2] * estimate.shape[-1])]
        return float(np.sqrt(np.sum(self.weight * residual**2) / max(self.weight.sum(), 1e-9)))

    def best_mix(self, estimates: Sequence[Array]) -> Array:
        """The weights, not negative and with a sum of 1, of the mix of `estimates` that errs least."""
        errors = np.stack([self.residual(each) * np.sqrt(self.weight) for each in estimates], dtype=np.float64)
        moments = errors @ errors.T
        moments += (np.diag(moments).min() / max(self.weight.sum(), 1) / WEIGHT_DOUBT + 1e-20) * np.eye(len(errors))
        mix, active = np.zeros(len(errors)), np.arange(len(errors))
        while True:
            weights = np.linalg.lstsq(moments[np.ix_(active, active)], np.ones(len(active)), rcond=None)[0]
            if weights.min() >= 0:
                mix[active] = weights / weights.sum()
                return mix
            active = np.delete(active, weights.argmin())


def mixed(estimates: Sequence[Array], mix: Array) -> Array:
    total = np.zeros_like(estimates[0])
    for estimate, weight in zip(estimates, mix, strict=True):
        if weight:
            total += float(weight) * estimate
    return total


def scattered_positions(known: Array, rng: np.random.Generator) -> Array:
    index = np.flatnonzero(known)
    return np.sort(rng.choice(index, min(int(SCATTERED_SHARE * len(index)), MOST_SCATTERED), replace=False))


def gap_shaped_positions(known: Array, rng: np.random.Generator) -> Array:
    """Samples under copies of the gaps, moved along the axis on which the gaps are thinnest."""
    missing, budget = ~known, GAP_SHARE * known.sum()
    stays = [persistence(missing, axis) if length > 1 else 2 for axis, length in enumerate(known.shape)]
    axis = int(np.argmin(stays))
    length = known.shape[axis]
    # A copy that touches a real gap makes a wider one than any that has to be filled.
    beside = known & (np.roll(missing, 1, axis) | np.roll(missing, -1, axis))

    def worth(shift: int) -> float:
        moved = np.roll(missing, shift, axis)
        return np.count_nonzero(moved & known) - 0.8 * np.count_nonzero(moved & beside)

    held = np.zeros_like(known)
    for shift in sorted(1 + rng.permutation(length - 1)[:12], key=worth, reverse=True):
        held |= np.roll(missing, shift, axis) & known
        if held.sum() >= min(FEWEST_IN_GAPS, budget):
            break
    # Keep to the budget by whole stretches of that axis, so that the gaps keep their shape.
    stretch = np.arange(length) // int(min(1 / max(1 - stays[axis], 1e-3), max(length / 8, 1)))
    sizes = np.bincount(stretch, held.sum(tuple(a for a in range(known.ndim) if a != axis)))
    turn = rng.permutation(np.flatnonzero(sizes))
    dropped = turn[np.cumsum(sizes[turn]) - sizes[turn] >= budget]
    np.moveaxis(held, axis, 0)[np.isin(stretch, dropped)] = False
    return np.flatnonzero(held) if held.sum() <= 0.5 * known.sum() else scattered_positions(known, rng)
