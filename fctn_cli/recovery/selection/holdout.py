"""Samples that are kept from the models, to judge them by."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.damage.holes import depths, persistence

SCATTERED_SHARE = 0.04  # more judge better, and leave less to learn from
MOST_SCATTERED = 12_000  # enough to tell two estimates 0.05 dB apart
GAP_SHARE = 0.15  # gaps err together, so it takes many more of their entries
MOST_IN_GAPS = 100_000  # no further copy of the gaps is added beyond this
PICTURE_PARTS = 3  # along each side: more spread the trial wider, and cut its gaps smaller
WIDEST_WEIGHT = 10  # lets a few deep entries stand for many, but not for all
PASSING_SHARE = 0.05  # with this much cloud, the cloud is what must be filled well, and not the land that is never seen
FEWEST_JUDGES = 30  # with fewer, even independent errors leave their root mean square in doubt by over a quarter
WEIGHT_DOUBT = 0.1  # the prior variance of a blend's weights about an even split


@dataclass(frozen=True)
class HeldOut:
    """Flat positions, the values there, and how much each counts. About `clump` of them share one error."""

    index: Array
    values: Array
    weight: Array
    clump: float = 1.0

    @property
    def validates(self) -> bool:
        """Whether there are enough samples to say how large the error is."""
        return len(self.index) >= FEWEST_JUDGES

    def among(self, chosen: Array) -> "HeldOut":
        return HeldOut(self.index[chosen], self.values[chosen], self.weight[chosen], self.clump)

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
        moments += (np.diag(moments).min() / max(self.weight.sum() / self.clump, 10) / WEIGHT_DOUBT + 1e-20) * np.eye(
            len(errors)
        )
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


def passing_gaps(known: Array, wanted: Array | None) -> Array:
    """The gaps that matter: those at pixels that another picture shows, unless there are hardly any."""
    gaps = ~known if wanted is None or known[..., wanted].all() else ~known & wanted
    passing = gaps & known.any(tuple(range(known.ndim - 2)))
    return passing if np.count_nonzero(passing) > PASSING_SHARE * np.count_nonzero(gaps) else gaps


def gap_shaped(observed: Array, rng: np.random.Generator, wanted: Array | None = None) -> HeldOut:
    """Samples under copies of the gaps, weighted so that they lie as deep as the entries of the gaps do."""
    known = np.isfinite(observed)
    gaps = passing_gaps(known, wanted)
    held = _copies(gaps, known, rng)
    if not 0 < held.sum() <= known.sum() / 2:
        index = scattered_positions(known, rng)
        return HeldOut(index, observed.ravel()[index], np.ones(len(index), np.float32))
    real, false = depths(known)[gaps], depths(known & ~held)[held]
    shares = np.bincount(np.minimum(real, false.max()), minlength=false.max() + 1) / len(real)
    weight = np.clip(shares * len(false) / np.maximum(np.bincount(false), 1), 1 / WIDEST_WEIGHT, WIDEST_WEIGHT)[false]
    area = 4 ** float(np.average(false, weights=weight) + 1)
    return HeldOut(np.flatnonzero(held), observed[held], (weight / weight.mean()).astype(np.float32), area)


def _copies(gaps: Array, known: Array, rng: np.random.Generator) -> Array:
    """Copies of `gaps`, moved along the axis on which they are thinnest, and perhaps across the picture."""
    stays = [persistence(gaps, axis) if length > 1 else 2 for axis, length in enumerate(known.shape)]
    axis, budget = int(np.argmin(stays)), GAP_SHARE * known.sum()
    length = known.shape[axis]
    # A copy that touches a real gap, or shares its lines, is harder than any that has to be filled.
    beside, shared = np.roll(gaps, 1, axis) | np.roll(gaps, -1, axis), gaps.any(axis, keepdims=True)

    def copy(shift: tuple[int, ...]) -> Array:
        return np.roll(gaps, shift, (axis, -2, -1)) & known

    def worth(shift: tuple[int, ...]) -> float:
        moved = copy(shift)
        return float(np.array([1, -0.5, -0.1]) @ [np.count_nonzero(moved & part) for part in (known, beside, shared)])

    steps = (1 + rng.permutation(max(length - 1, 8))[:8] % (length - 1)).tolist()
    shifts = [(step, *across) for step in steps for across in ((0, 0), rng.integers(known.shape[-2:]).tolist())]
    held = np.zeros_like(known)
    for shift in sorted(shifts, key=worth, reverse=True):
        if held.sum() < min(budget, MOST_IN_GAPS):
            held |= copy(shift)
    stretch = int(min(1 / max(1 - stays[axis], 1e-3), max(length / 8, 1)))
    # A lost picture must be held out whole. Other gaps come from parts of many, as one may be unlike the rest.
    parts = 1 if axis >= known.ndim - 2 or gaps.all((-2, -1)).any() else PICTURE_PARTS
    index = np.flatnonzero(held)
    position = np.unravel_index(index, known.shape)
    rows, columns = (position[side] * parts // known.shape[side] for side in (-2, -1))
    piece = (position[axis] // stretch * parts + rows) * parts + columns
    sizes = np.bincount(piece)
    turn = rng.permutation(np.flatnonzero(sizes))
    held.ravel()[index[np.isin(piece, turn[np.cumsum(sizes[turn]) - sizes[turn] >= budget])]] = False
    return held
