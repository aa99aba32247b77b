"""Each sample's chance of being an inlier, under a mixture that is learned from the samples."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.outliers.rarity import clustered
from fctn_cli.recovery.entrywise import entrywise
from fctn_cli.recovery.pictures import blur_matrix

TAILS = 4  # degrees of freedom of the inliers' errors: lower keeps more edges, and more outliers
NOISY_TAILS = 30  # the same where dense noise makes up the error
VALUE_BINS = 32  # more follow the outliers' values more closely, and mistake more inliers for them
NEIGHBOURS = 100  # samples behind a local variance: fewer follow edges, and let outliers hide each other
CLIPPED = 0.1  # the prior chance that a least or greatest value was clipped; at 0.5, dense salt and pepper passes
FAR = 100  # median deviations from the median, beyond which a lone value is not data
WIDEST_INLIER = 0.05  # of the range: a wider error spares more small objects, and more bad tubes
SKEWED = 4  # standard deviations of skewed noise, within which no sample is an outlier
COARSE = 128  # with fewer levels than this in the range, a value stands for the whole step to the next
NARROWEST = 1024  # the histogram's cell for a value that repeats exactly is the range divided by this
REPEATED = 5  # times as often as the values next to it
CAUTIOUS = 8  # EM iterations in which the outliers' histogram is capped, lest it learn common values of the scene
SETTLED = 0.005  # EM has converged once the outliers' share grows by less than this, and by less than itself
CROWDED = 0.1  # with a larger share of suspects, clusters of them are no sign of real structure
EVEN = 0.1  # the share of the outliers' density that stays uniform, so that any value can be an outlier

_by_sample = partial(entrywise, rows=0)


def _value_cells(values: Array, picture: Array, step: float) -> tuple[Array, Array, Array]:
    """Sort samples into cells by value. Return each one's cell, each cell's width, and which are at an extreme."""
    low, high = float(values.min()), float(values.max())
    span, extreme = max(high - low, 1e-6), (values == low) | (values == high)
    if step > span / COARSE:  # whole levels to a cell, or the gaps between them would look like structure
        width = step * math.ceil(span / step / VALUE_BINS)
        cells = ((values - (low - step / 2)) / width).astype(np.intp)
        return cells, np.full(cells.max() + 1, width), extreme
    # Dead and saturated samples repeat one value exactly, so the dark and the bright kind each have a narrow cell.
    cells = 1 + np.minimum((values - low) * (VALUE_BINS / span), VALUE_BINS - 1).astype(np.intp)
    cells[values == low], cells[values == high] = 0, VALUE_BINS + 1
    gaps: dict[int, list[float]] = {0: [], VALUE_BINS + 1: []}
    bounds = np.searchsorted(picture, np.arange(picture[-1] + 2))
    for part in (slice(*pair) for pair in pairwise(bounds) if pair[1] > pair[0]):
        for value, gap, dark, at_end in _repeated_values(values[part]):
            cell, same = 0 if dark else VALUE_BINS + 1, values[part] == value
            cells[part][same] = cell
            extreme[part] |= same & at_end
            gaps[cell].append(gap)
    lowest, highest = (
        gap if gap > span / COARSE else span / NARROWEST for gap in (np.median(each or 0) for each in gaps.values())
    )
    return cells, np.array([lowest, *[span / VALUE_BINS] * VALUE_BINS, highest]), extreme


def _repeated_values(values: Array) -> Iterator[tuple[float, float, bool, bool]]:
    """The values that one picture repeats far more often than those next to them, or that end its evenly spaced levels.

    With each: the distance between the levels there, whether it is in the darker half, and whether it is at an end.
    """
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 4:
        return
    padded = np.pad(counts, 2, "reflect")
    around = np.maximum.reduce([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]])
    standing = (counts > REPEATED * (around + 1)) & (counts > len(values) / 1000)
    standing[0] |= counts[0] > REPEATED  # zero counts
    for at in sorted(np.flatnonzero(standing), key=lambda at: -counts[at])[:2]:
        near = np.clip(at - 1, 0, len(levels) - 4)
        gap = np.diff(levels[near : near + 4]).min() if counts[near : near + 4].min() > 1 else 0
        yield levels[at], gap, levels[at] < (levels[0] + levels[-1]) / 2, at in (0, len(levels) - 1)


def _log_density(squares: Array, variance: Array, unit: Array, tails: float) -> Array:
    """Of Student's t, for errors that were divided by `unit` before they were squared."""
    peak = math.lgamma((tails + 1) / 2) - math.lgamma(tails / 2) - math.log(tails * math.pi) / 2
    return peak - np.log(np.sqrt(variance) * unit) - (tails + 1) / 2 * np.log1p(squares / (tails * variance))


class OutlierMixture:
    """Inliers err by a Student's t whose variance changes over the picture. Outliers have their own density of values.

    With `tubes`, all the samples at a pixel stand or fall together. `step` is the distance between
    the levels of quantized samples, or 0. `skewed` noise, of few photons or a weak echo, fits no Student's t.

    While the mixture is `growing`, many outliers still pass for noise, so a fit must not stop.
    """

    def __init__(self, observed: Array, tubes: bool, step: float, skewed: bool = False) -> None:
        self._shape, self._tubes, self._skewed = observed.shape, tubes, skewed
        self._index, self._step = np.flatnonzero(np.isfinite(observed)), step
        self._pixels = math.prod(observed.shape[-2:])
        picture, self._pixel = np.divmod(self._index, self._pixels)
        self._in_picture = np.bincount(picture, minlength=observed.size // self._pixels)
        self._values = observed.ravel()[self._index]
        self._cell, self._widths, self._extremes = _value_cells(self._values, picture, step)
        self._counts = np.bincount(self._cell, minlength=len(self._widths))
        self._range = self._values.min(), self._values.max()
        self._cleared = np.empty(0, np.intp)
        self._reach = max(math.sqrt(NEIGHBOURS * self._pixels / len(self._index) / (4 * math.pi)), 0.7)
        self._outliers = 0.3 * self._widths / self._widths.sum()  # the share of all samples, in each cell
        self._variance: Array | None = None
        self._updates = 0
        self.growing = False

    def chances(self, prior: Array, level: Array, scale: Array, noise: float, review: bool = False) -> Array:
        """Update the mixture, and return the chance of each sample, with 0 where there is none.

        The prediction level + scale·prior must not have seen a sample's own value. `level` and `scale`
        have one value for each picture, and `noise` is a variance in the units of `prior`.
        A `review` clears for good the suspects that lie together too often for chance.
        """
        offset, unit = (each.ravel().repeat(self._in_picture) for each in (level, scale))
        prediction = _by_sample(lambda at, a, b: a + b * prior.take(at), self._index, offset, unit)
        squares = _by_sample(lambda y, x, b: ((y - x.clip(*self._range)) / b) ** 2, self._values, prediction, unit)
        if self._variance is None:
            self._variance = np.full_like(squares, max(2 * np.median(squares), 1e-8))
        noisy = min(noise / float(self._variance.mean()), 1)
        share, tails = float(self._outliers.sum()), 1 / ((1 - noisy) / TAILS + noisy / NOISY_TAILS)
        weigh = self._tube_evidence if self._tubes else self._entry_evidence
        evidence = weigh(squares, self._variance, unit, tails)
        chance = _by_sample(lambda odds: 0.5 + 0.5 * np.tanh((odds + math.log((1 - share) / share)) / 2), evidence)
        if review and np.mean(chance < 0.5) < CROWDED:
            # Saturated suspects cluster only with each other, so salt within a glint is still rejected.
            # Suspects at the least value are never cleared.
            kinds = np.where(self._cell == len(self._widths) - 1, 3, 1 + (self._values > prediction))
            real = clustered(kinds * ((chance < 0.5) & (self._cell > 0)), self._index, self._shape)
            self._cleared = np.union1d(self._cleared, np.flatnonzero(real))
        chance[self._cleared] = 1
        if self._skewed:
            chance[squares < SKEWED**2 * noise] = 1

        found = np.maximum(self._counts - np.bincount(self._cell, chance, len(self._widths)), 0) + 1e-6
        if self._updates < CAUTIOUS and len(found) > 3:
            # Salt and pepper under noise makes a peak in both halves of the range, and a scene's own values in one.
            found[1:-1] = np.minimum(found[1:-1], min(half.max() for half in np.array_split(found[1:-1], 2)))
        self._updates += 1
        self._outliers = found / max(len(chance), found.sum() / 0.9)
        self.growing = bool(self._outliers.sum() > share + min(SETTLED, share))
        tempered = _by_sample(lambda s, v: s * (tails + 1) / (tails + s / v), squares, self._variance)
        self._variance = self._local_mean(tempered, chance)
        if self._step:  # or the model could fit the commonest level, and reject the others
            self._variance = np.maximum(self._variance, (self._step / unit) ** 2 / 6)
        weight = np.zeros(self._shape, np.float32)
        weight.ravel()[self._index] = chance
        return weight

    def _entry_evidence(self, squares: Array, variance: Array, unit: Array, tails: float) -> Array:
        """The log of each sample's density as an inlier over its density as an outlier."""
        mass = (1 - EVEN) * self._outliers / self._outliers.sum() + EVEN * self._widths / self._widths.sum()
        rarity, clipped = np.log([self._widths / mass, CLIPPED / mass]).astype(np.float32)

        def of(squares: Array, variance: Array, unit: Array, cell: Array, extreme: Array) -> Array:
            evidence = _log_density(squares, variance, unit, tails) + rarity.take(cell)
            # An inlier that was clipped, as a black background is, stands for the whole tail beyond it.
            at = np.flatnonzero(extreme)
            within, beyond = (
                evidence[at],
                clipped[cell[at]] - tails / 2 * np.log1p(squares[at] / (tails * variance[at])),
            )
            # np.logaddexp, but with vector instructions
            evidence[at] = np.maximum(within, beyond) + np.log1p(np.exp(-np.minimum(np.abs(within - beyond), 50)))
            return evidence

        return _by_sample(of, squares, variance, unit, self._cell, self._extremes)

    def _tube_evidence(self, squares: Array, variance: Array, unit: Array, tails: float) -> Array:
        """The same, summed over each sample's tube.

        A small bright object errs in all its samples at once, and so pays for a wider variance only once.
        A tube's values are correlated, so a learned outlier density would fit them. A uniform one is used.
        """
        excess = (TAILS + self._by_pixel(squares / variance)) / (TAILS + self._by_pixel(np.ones_like(squares)))
        widened = np.minimum(variance * excess.ravel()[self._pixel], (WIDEST_INLIER / unit) ** 2)
        widened[self._extremes] = 0  # a wider variance would explain a dead pixel in a dark scene
        evidence = _log_density(squares, np.maximum(variance, widened), unit, tails) + math.log(self._widths.sum())
        return (self._by_pixel(evidence) - TAILS / 2 * np.log(np.maximum(excess, 1))).ravel()[self._pixel]

    def _local_mean(self, squares: Array, chance: Array) -> Array:
        rows, columns = (blur_matrix(length, self._reach) for length in self._shape[-2:])
        top, bottom = (rows @ self._by_pixel(each) @ columns.T for each in (chance * squares, chance))
        # Shrink toward the overall mean, which defines the variance where no inlier is near.
        local = (top + 0.02 * top.mean()) / (bottom + 0.02 * bottom.mean() + 1e-12)
        return np.maximum(local, 1e-8).take(self._pixel)

    def _by_pixel(self, samples: Array) -> Array:
        if len(samples) == math.prod(self._shape):
            return samples.reshape(-1, *self._shape[-2:]).sum(0)
        return np.bincount(self._pixel, samples, self._pixels).astype(np.float32).reshape(self._shape[-2:])


def plausible(observed: Array) -> Array:
    """The samples that may set the data's range: not those, such as an undeclared −9999, far outside all the rest."""
    known = np.isfinite(observed)
    values = observed.ravel() if known.all() else observed[known]
    some = values[:: 1 + len(values) // 100_000]
    middle = np.median(some)
    distances = np.abs(some - middle)
    if not distances.any():
        return known
    reach = FAR * np.median(distances[distances > 0])
    if middle - reach <= np.fmin.reduce(observed, None) and np.fmax.reduce(observed, None) <= middle + reach:
        return known
    far = known & (np.abs(observed - middle) > reach)
    # Far values that lie next to each other are bright objects, such as stars or bones, and no outliers.
    company = np.abs(observed[known] - middle) > reach / 3
    neighbours = far[known][1:] & company[:-1]
    return known if neighbours.sum() > (0.5 + company.mean() / 2) * far.sum() else known & ~far
