"""Samples that are kept from the models, to judge them by."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.mask import depths, persistence
from fctn_cli.recovery.pictures import seen_pixels
from fctn_cli.tensor.transforms import along

SCATTERED_SHARE = 0.04  # more judge better, and leave less to learn from
MOST_SCATTERED = 12_000  # enough to tell two estimates 0.05 dB apart
GAP_SHARE = 0.15  # gaps err together, so it takes many more of their entries
MOST_IN_GAPS = 100_000  # no further copy of the gaps is added beyond this
SHIFTS, PROBES = 48, 1000  # the shifts that are tried for a copy, and the entries of the gaps that judge each
MOST_COPIES = 16
PICTURE_PARTS = 5  # along each side: more spread the trial wider, and cut its gaps smaller
WIDEST_WEIGHT = 10  # lets a few deep entries stand for many, but not for all
PASSING_SHARE = 0.05  # with this much cloud, the cloud is what must be filled well, and not the land that is never seen
FEWEST_JUDGES = 30  # with fewer, even independent errors leave their root mean square in doubt by over a quarter
LEAST_GAIN = 0.03  # dB, for a step to be worth running again on all the samples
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

    def less(self, level: Array, shape: tuple[int, ...]) -> "HeldOut":
        """With each picture's `level` taken off."""
        return replace(self, values=self.values - level.ravel()[self.index // (shape[-2] * shape[-1])])

    def residual(self, estimate: Array) -> Array:
        return self.values - estimate.ravel()[self.index]

    def error(self, estimate: Array, scale: Array | None = None) -> float:
        """The root-mean-square error. `scale` has a factor for each picture, to measure it in other units."""
        return self.size_of(self.residual(estimate), estimate.shape, scale)

    def size_of(self, residual: Array, shape: tuple[int, ...], scale: Array | None) -> float:
        if scale is not None:
            residual = residual * scale.ravel()[self.index // (shape[-2] * shape[-1])]
        return float(np.sqrt(np.sum(self.weight * residual**2) / max(self.weight.sum(), 1e-9)))

    def pays(self, estimates: Sequence[Array], mix: Array, discount: float = 0.0, price: float = 0.0) -> bool:
        """Whether the `mix` of `estimates` is clearly better than the first alone, and by at least `price` dB."""
        moments = self._moments(estimates, discount)
        return bool(moments[0, 0] > 10 ** (max(price, LEAST_GAIN) / 10) * (mix @ moments @ mix))

    def _moments(self, estimates: Sequence[Array], discount: float) -> Array:
        errors = np.stack([self.residual(each) * np.sqrt(self.weight) for each in estimates], dtype=np.float64)
        errors[0] *= 1 - discount
        return errors @ errors.T

    def best_mix(self, estimates: Sequence[Array], discount: float = 0.0) -> Array:
        """The weights, not negative and with a sum of 1, of the mix of `estimates` that errs least.

        The first estimate's errors are taken to be smaller by the share `discount`.
        """
        moments = self._moments(estimates, discount)
        moments += (np.diag(moments).min() / max(self.weight.sum() / self.clump, 10) / WEIGHT_DOUBT + 1e-20) * np.eye(
            len(moments)
        )
        mix, active = np.zeros(len(moments)), np.arange(len(moments))
        while True:
            weights = np.linalg.lstsq(moments[np.ix_(active, active)], np.ones(len(active)), rcond=None)[0]
            if weights.min() >= 0:
                mix[active] = weights / weights.sum()
                return mix
            active = np.delete(active, weights.argmin())


def mixed(estimates: Sequence[Array], mix: Array) -> Array:
    if mix.max() == 1:
        return estimates[int(mix.argmax())]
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
    passing = gaps & seen_pixels(known)
    return passing if np.count_nonzero(passing) > PASSING_SHARE * np.count_nonzero(gaps) else gaps


def gap_shaped(observed: Array, rng: np.random.Generator, wanted: Array | None = None) -> HeldOut:
    """Samples under copies of the gaps, weighted so that they lie as deep as the entries of the gaps do."""
    known = np.isfinite(observed)
    gaps = passing_gaps(known, wanted)
    held = _copies(gaps, known, rng) if gaps.any() else gaps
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
    axis, budget = int(np.argmin(stays)), GAP_SHARE * np.count_nonzero(known)
    length, held = known.shape[axis], np.zeros_like(known)
    shifts = np.zeros((SHIFTS, known.ndim), int)
    shifts[1::2, -2:] = rng.integers(known.shape[-2:], size=(SHIFTS // 2, 2))
    shifts[:, axis] += rng.integers(1, length, SHIFTS)
    probes = np.stack(np.unravel_index(np.sort(rng.choice(np.flatnonzero(gaps), PROBES)), known.shape))
    moved = (probes[:, None] + shifts.T[..., None]) % np.reshape(known.shape, (-1, 1, 1))
    for _ in range(MOST_COPIES):
        gain, harm = _merits(tuple(moved), known & ~held, gaps | held, axis)
        best = np.argmax(gain - harm)
        if held.any() and harm[best] >= gain[best] * (0.25 + stays[axis]):
            break
        held |= np.roll(gaps, shifts[best], range(known.ndim)) & known
        if np.count_nonzero(held) >= min(budget, MOST_IN_GAPS):
            break
    stretch = int(
        min((1 + 3 * stays[axis] * (axis >= known.ndim - 2)) / max(1 - stays[axis], 1e-3), max(length / 8, 1))
    )
    # A lost picture must be held out whole. Other gaps come from parts of many, as one may be unlike the rest.
    parts = 1 if axis >= known.ndim - 2 or gaps.all((-2, -1)).any() else PICTURE_PARTS
    rows, columns = (np.arange(side, dtype=np.int32) * parts // side for side in known.shape[-2:])
    slabs = along(np.arange(length, dtype=np.int32) // stretch, axis, known.ndim)
    pieces = (slabs * parts + rows[:, None]) * parts + columns
    sizes = np.bincount(np.broadcast_to(pieces, held.shape)[held], minlength=pieces.max() + 1)
    turn, kept = rng.permutation(len(sizes)), np.zeros(len(sizes), bool)
    kept[turn] = np.cumsum(sizes[turn]) - sizes[turn] < budget
    return np.asarray(held & kept[pieces])


def _merits(places: tuple[Array, ...], known: Array, gaps: Array, axis: int) -> tuple[Array, Array]:
    """For each copy, given as copies × probes along each axis: how many samples it hides, and how unfairly.

    A copy is harder to fill than the gap itself where it touches a gap or an end of `axis`, or shares a gap's line.
    """

    def at(mask: Array, place: Array | int) -> Array:
        return mask[(*places[:axis], place, *places[axis + 1 :])]

    place, last = places[axis], known.shape[axis] - 1
    touches = at(gaps, (place - 1).clip(0)) | at(gaps, (place + 1).clip(0, last)) | (place == 0) | (place == last)
    hidden = known[places]
    return hidden.sum(1), (hidden * (0.5 * touches + 0.1 * at(np.asarray(gaps.any(axis, keepdims=True)), 0))).sum(1)
