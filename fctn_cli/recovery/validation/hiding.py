"""Samples that are kept from the models, to judge them by."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.recovery.measurement.mask import depths, persistence, slices_with_samples
from fctn_cli.recovery.pictures import seen_pixels
from fctn_cli.tensor.transforms import along

SCATTERED_SHARE = 0.04  # more judge better, and leave less to learn from
MOST_SCATTERED = 12_000  # enough to tell two estimates 0.05 dB apart
GAP_SHARE = 0.15  # gaps err together, so it takes many more of their entries
MOST_IN_GAPS = 150_000  # more would only slow the scoring
MOST_SLICES = 28  # that samples are hidden in: the trial runs on these alone
SHIFTS, PROBES = 48, 1000  # the shifts that are tried for a copy, and the entries of the gaps that judge each
MOST_COPIES = 16
IN_LINES, LINE = 0.9, 9  # the chance that the next entry is alike, which makes a line; and the piece that is hidden
GOLDEN = (5**0.5 - 1) / 2
FINE = 0.25  # neighbours: a smaller difference between the means of the probes may be chance
PICTURE_PARTS = 5  # along each side: more spread the trial wider, and cut its gaps smaller
SMALLEST_PART = 7  # times the gaps' usual depth
WIDEST_WEIGHT = 10  # lets a few deep entries stand for many, but not for all
PASSING_SHARE = 0.05  # with this much cloud, the cloud is what must be filled well, and not the land that is never seen
ENOUGH_JUDGES = 400  # lone samples, for an error map; a small picture gives up a larger share to have them
FEWEST_JUDGES = 30  # with fewer, even independent errors leave their root mean square in doubt by over a quarter


@dataclass(frozen=True)
class HeldOut:
    """Flat positions, the values there, and how much each counts. About `clump` of them share one error."""

    index: Array
    values: Array
    weight: Array
    clump: float = 1.0
    form: Literal["gaps", "lone", "lines"] = "gaps"  # on a fine mask, what stands in for its gaps
    pictures: Array | None = None  # those that are hidden whole, though only some of their entries are scored

    @property
    def validates(self) -> bool:
        """Whether there are enough samples to say how large the error is."""
        return len(self.index) >= FEWEST_JUDGES

    def among(self, chosen: Array) -> "HeldOut":
        return replace(self, index=self.index[chosen], values=self.values[chosen], weight=self.weight[chosen])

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

    def losses(self, estimate: Array) -> Array:
        """An array like `estimate`, with the weighted squared error at each held-out sample."""
        losses = np.zeros_like(estimate)
        losses.ravel()[self.index] = self.weight * self.residual(estimate) ** 2
        return losses

    def within(self, region: Region, shape: tuple[int, ...]) -> tuple["HeldOut", Array]:
        """Those in a `region` of an array of that `shape`, with positions in the region; and which they are."""
        places = [at - part.start for at, part in zip(np.unravel_index(self.index, shape), region, strict=True)]
        sides = [part.stop - part.start for part in region]
        inside = np.all([(at >= 0) & (at < side) for at, side in zip(places, sides, strict=True)], 0)
        return replace(self.among(inside), index=np.ravel_multi_index([at[inside] for at in places], sides)), inside


def scattered_positions(known: Array, rng: np.random.Generator, share: float = SCATTERED_SHARE) -> Array:
    index = np.flatnonzero(known)
    return np.sort(rng.choice(index, min(int(share * len(index)), MOST_SCATTERED), replace=False))


def passing_gaps(known: Array, wanted: Array | None) -> Array:
    """The gaps that matter: those at pixels that another picture shows, unless there are hardly any."""
    gaps = ~known if wanted is None or known[..., wanted].all() else ~known & wanted
    passing = gaps & seen_pixels(known)
    return passing if np.count_nonzero(passing) > PASSING_SHARE * np.count_nonzero(gaps) else gaps


def gap_shaped(observed: Array, rng: np.random.Generator, wanted: Array | None = None) -> HeldOut:
    """Samples that are as hard to predict as the entries of the gaps.

    They lie under copies of the gaps, and are weighted so that they lie as deep. On a fine mask, such as a lattice or
    a mosaic, a copy would hide every sample around. There a lone sample is as hard as a gap, and lone ones are hidden.
    """
    known = np.isfinite(observed)
    gaps = passing_gaps(known, wanted)
    if gaps.any() and not _is_fine(gaps, known, rng):
        real = depths(known)[gaps]
        held = _copies(gaps, known, SMALLEST_PART << int(np.median(real[:: 1 + len(real) // PROBES])), rng)
        if 0 < np.count_nonzero(held) <= np.count_nonzero(known) / 2:
            weight, depth = depth_weights(real, depths(known & ~held)[held])
            return HeldOut(np.flatnonzero(held), observed[held], weight, 4 ** (depth + 1))
    index, clump, in_lines = _lone_samples(gaps, known, rng)
    return HeldOut(
        index, observed.ravel()[index], np.ones(len(index), np.float32), clump, "lines" if in_lines else "lone"
    )


def depth_weights(real: Array, hidden: Array) -> tuple[Array, float]:
    """Weights of mean 1, under which the `hidden` depths are distributed as the `real` ones; and their mean depth."""
    shares = np.bincount(np.minimum(real, hidden.max()), minlength=hidden.max() + 1) / len(real)
    ratios = shares * len(hidden) / np.maximum(np.bincount(hidden), 1)
    weight = np.clip(ratios, 1 / WIDEST_WEIGHT, WIDEST_WEIGHT)[hidden]
    return (weight / weight.mean()).astype(np.float32), float(np.average(hidden, weights=weight))


def _is_fine(gaps: Array, known: Array, rng: np.random.Generator) -> bool:
    """Whether a sample has no more samples among its eight neighbours than an entry of the gaps in its picture has."""
    pictures, shape = known.reshape(-1, *known.shape[-2:]), known.shape[-2:]
    picture, *in_gap = np.unravel_index(rng.choice(np.flatnonzero(gaps), PROBES), pictures.shape)
    anywhere = [rng.integers(length, size=(32, PROBES)) for length in shape]

    def company(row: Array, column: Array) -> Array:
        steps = ((i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j)
        return np.sum([pictures[picture, (row + i) % shape[0], (column + j) % shape[1]] for i, j in steps], 0)

    sampled = pictures[(picture, *anywhere)]
    return bool(sampled.any() and company(*anywhere)[sampled].mean() <= company(*in_gap).mean() + FINE)


def _lone_samples(gaps: Array, known: Array, rng: np.random.Generator) -> tuple[Array, float, bool]:
    """Flat positions in the pictures that have gaps, how many of them lie together, and whether they lie in lines.

    With a sample go those at its pixel that a gap of its picture lacks too, as the bands under one cloud do. That is
    left undone where it would leave the pixel without a sample, though the gap's pixel has one. Where samples and
    gaps lie in lines, a piece of a line is hidden, as no entry of a gap has a sample beside it along the line.
    """
    (height, width), area = known.shape[-2:], math.prod(known.shape[-2:])
    down, across = (
        LINE if min(persistence(gaps, axis), persistence(known, axis)) > IN_LINES else 1 for axis in (-2, -1)
    )
    gaps, known = gaps.reshape(-1, area), known.reshape(-1, area)
    gapped = np.asarray(gaps.any(1) & known.any(1))
    eligible = known & (gapped | ~gapped.any())[:, None]
    share = (
        float(np.clip(ENOUGH_JUDGES / np.count_nonzero(eligible), SCATTERED_SHARE, GAP_SHARE))
        if gapped.any()
        else SCATTERED_SHARE
    )
    picture, pixel = np.divmod(scattered_positions(eligible, rng, share), area)
    if not gapped.any() or not len(picture):
        return picture * area + pixel, 1.0, False
    turn = rng.permutation(len(picture))[: max(MOST_IN_GAPS * 40 // len(known), 1)]
    picture, pixel, counts = picture[turn], pixel[turn], np.count_nonzero(gaps, 1)
    model = np.flatnonzero(gaps)[(np.cumsum(counts) - counts)[picture] + rng.integers(counts[picture])] % area
    hidden = known[:, pixel] & ~known[:, model]
    hidden[:, (hidden == known[:, pixel]).all(0) & known[:, model].any(0)] = False
    hidden[picture, np.arange(len(picture))] = True
    sizes = np.count_nonzero(hidden, 0)
    taken = (np.cumsum(sizes) - sizes) * down * across < min(share * np.count_nonzero(eligible), MOST_IN_GAPS)
    pictures, which = np.nonzero(hidden[:, taken])
    row, column = np.divmod(pixel[taken][which], width)
    index = np.unique(
        [pictures * area + (row + i) % height * width + (column + j) % width for i, j in np.ndindex(down, across)]
    )
    return index[known.ravel()[index]], float(sizes[taken].mean()) * down * across, down * across > 1


def _copies(gaps: Array, known: Array, width: int, rng: np.random.Generator) -> Array:
    """Copies of `gaps`, moved along the axis on which they are thinnest, and perhaps across the picture.

    They are cut into pieces, of at least that `width` if the picture has room, and some of the pieces are taken.
    """
    stays = [persistence(gaps, axis) if length > 1 else 2 for axis, length in enumerate(known.shape)]
    axis, budget = int(np.argmin(stays)), min(GAP_SHARE * np.count_nonzero(known), MOST_IN_GAPS)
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
        if np.count_nonzero(held) >= budget:
            break
    # The real gaps can count on a picture that has none. It is left whole, if the others give enough to judge by.
    if np.count_nonzero(beside := held & gaps.any((-2, -1), keepdims=True)) > np.count_nonzero(held) / 2:
        held = beside
    stretch = int(
        min((1 + 3 * stays[axis] * (axis >= known.ndim - 2)) / max(1 - stays[axis], 1e-3), max(length / 8, 1))
    )
    # A lost picture must be held out whole. Other gaps come from parts of many, as one may be unlike the rest.
    parts = 1 if axis >= known.ndim - 2 or gaps.all((-2, -1)).any() else PICTURE_PARTS
    rows, columns = (
        np.arange(side, dtype=np.int32) * min(parts, max(side // width, 2)) // side for side in known.shape[-2:]
    )
    slabs = along(np.arange(length, dtype=np.int32) // stretch, axis, known.ndim)
    pieces = (slabs * parts + rows[:, None]) * parts + columns
    if axis < known.ndim - 2:
        some = np.flatnonzero(slices_with_samples(held, axis))
        np.moveaxis(held, axis, 0)[some[np.argsort(np.arange(len(some)) * GOLDEN % 1)[MOST_SLICES:]]] = False
    pieces_held = np.broadcast_to(pieces, held.shape)[held]
    sizes = np.bincount(pieces_held, minlength=pieces.max() + 1)
    # A piece beside a gap, or beside another piece, would make a gap of twice the size. So those that lie all along a
    # gap come last, and steps of the golden ratio spread the pieces evenly.
    apart = np.bincount(pieces_held, ~(np.roll(gaps, 1, axis) | np.roll(gaps, -1, axis))[held], len(sizes)) > 0
    turn = np.argsort((np.cumsum(sizes > 0) * GOLDEN + rng.random()) % 1 - apart)
    kept = np.zeros(len(sizes), bool)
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
