"""Each sample's chance of being an inlier, under a mixture that is learned from the samples."""

import math
from functools import lru_cache

import numpy as np

from fctn_cli.arrays import Array

TAILS = 4  # degrees of freedom of the inliers' errors: lower keeps more edges, and more outliers
NOISY_TAILS = 30  # the same where dense noise makes up the error
VALUE_BINS = 32  # more follow the outliers' values more closely, and mistake more inliers for them
NEIGHBOURS = 100  # samples behind a local variance: fewer follow edges, and let outliers hide each other
CLIPPED = 0.1  # how readily an extreme value is believed; at 0.5, half salt and pepper passes for noise
FAR = 100  # median deviations from the median, beyond which a lone value is not data
WIDEST_INLIER = 0.05  # of the range: a wider error spares more small objects, and more bad tubes
EVEN = 0.1  # the share of the outliers' density that stays flat, so that no value is beyond suspicion


@lru_cache(maxsize=8)
def blur_matrix(length: int, width: float) -> Array:
    index = np.arange(length)
    kernel = np.exp(-0.5 * np.minimum(((index[:, None] - index) / width) ** 2, 60))
    return (kernel / kernel.sum(1, keepdims=True)).astype(np.float32)


def _value_cells(values: Array, step: float) -> tuple[Array, Array]:
    """Sort samples into cells by value. Return each one's cell, and each cell's width."""
    low, high = float(values.min()), float(values.max())
    span = max(high - low, 1e-6)
    if step > span / VALUE_BINS / 4:  # whole levels to a cell, or the gaps between them would look like structure
        width = step * math.ceil(span / step / VALUE_BINS)
        cells = ((values - (low - step / 2)) / width).astype(np.intp)
        return cells, np.full(cells.max() + 1, width)
    # Dead and saturated samples repeat the extreme values exactly, so each extreme has a narrow cell.
    cells = 1 + np.minimum((values - low) * (VALUE_BINS / span), VALUE_BINS - 1).astype(np.intp)
    cells[values == low], cells[values == high] = 0, VALUE_BINS + 1
    return cells, np.array([span / 1024, *[span / VALUE_BINS] * VALUE_BINS, span / 1024])


def _log_density(squares: Array, variance: Array, unit: Array, tails: float) -> Array:
    """Of Student's t, for errors that were divided by `unit` before they were squared."""
    peak = math.lgamma((tails + 1) / 2) - math.lgamma(tails / 2) - math.log(tails * math.pi) / 2
    return peak - np.log(np.sqrt(variance) * unit) - (tails + 1) / 2 * np.log1p(squares / (tails * variance))


class OutlierMixture:
    """Inliers err by a Student's t whose variance changes over the picture. Outliers have their own density of values.

    With `tubes`, all the samples at a pixel stand or fall together. `step` is the distance between
    the levels of quantized samples, or 0.
    """

    def __init__(self, observed: Array, tubes: bool, step: float) -> None:
        self._shape, self._tubes = observed.shape, tubes
        self._index = np.flatnonzero(np.isfinite(observed))
        self._pixels = math.prod(observed.shape[-2:])
        self._slice, self._pixel = np.divmod(self._index, self._pixels)
        self._values = observed.ravel()[self._index]
        self._cell, self._widths = _value_cells(self._values, step)
        self._counts = np.bincount(self._cell, minlength=len(self._widths))
        self._range = self._values.min(), self._values.max()
        self._extremes = np.flatnonzero((self._values == self._range[0]) | (self._values == self._range[1]))
        self._reach = max(math.sqrt(NEIGHBOURS * self._pixels / len(self._index) / (4 * math.pi)), 0.7)
        self._outliers = 0.3 * self._widths / self._widths.sum()  # the share of all samples, in each cell
        self._variance: Array | None = None

    def chances(self, prior: Array, level: Array, scale: Array, noise: float) -> Array:
        """Update the mixture, and return the chance of each sample, with 0 where there is none.

        The prediction level + scale·prior must not have seen a sample's own value. `level` and `scale`
        have one value for each picture, and `noise` is a variance in the units of `prior`.
        """
        unit = scale.ravel()[self._slice]
        prediction = level.ravel()[self._slice] + unit * prior.ravel()[self._index]
        squares = ((self._values - prediction.clip(*self._range)) / unit) ** 2
        if self._variance is None:
            self._variance = np.full_like(squares, max(2 * np.median(squares), 1e-8))
        noisy = min(noise / float(self._variance.mean()), 1)
        share, tails = float(self._outliers.sum()), 1 / ((1 - noisy) / TAILS + noisy / NOISY_TAILS)
        distance = 1 + squares / (tails * self._variance)
        weigh = self._tube_evidence if self._tubes else self._entry_evidence
        evidence = weigh(squares, self._variance, unit, tails)
        chance = 0.5 + 0.5 * np.tanh((evidence + math.log((1 - share) / share)) / 2)

        found = np.maximum(self._counts - np.bincount(self._cell, chance, len(self._widths)), 0) + 1e-6
        self._outliers = found / max(len(chance), found.sum() / 0.9)
        self._variance = self._local_mean(squares * ((tails + 1) / tails) / distance, chance)
        weight = np.zeros(self._shape, np.float32)
        weight.ravel()[self._index] = chance
        return weight

    def _entry_evidence(self, squares: Array, variance: Array, unit: Array, tails: float) -> Array:
        """The log of each sample's density as an inlier over its density as an outlier."""
        mass = (1 - EVEN) * self._outliers / self._outliers.sum() + EVEN * self._widths / self._widths.sum()
        evidence = _log_density(squares, variance, unit, tails)
        evidence += np.log(self._widths / mass).astype(np.float32)[self._cell]
        at = self._extremes  # an inlier that was clipped, as a black background is, stands for the whole tail beyond it
        beyond = np.log(CLIPPED / mass[self._cell[at]]) - tails / 2 * np.log1p(squares[at] / (tails * variance[at]))
        evidence[at] = np.logaddexp(evidence[at], beyond)
        return evidence

    def _tube_evidence(self, squares: Array, variance: Array, unit: Array, tails: float) -> Array:
        """The same, summed over each sample's tube.

        A small bright object errs in all its samples at once, and so pays for a wider variance only once.
        Its values go together too, and a learned density would take that likeness for guilt: here it is flat.
        """
        excess = (TAILS + self._by_pixel(squares / variance)) / (TAILS + self._by_pixel(np.ones_like(squares)))
        widened = np.minimum(variance * excess.ravel()[self._pixel], (WIDEST_INLIER / unit) ** 2)
        widened[self._extremes] = 0  # a dead pixel in a dark scene is not far off, and must not be excused
        evidence = _log_density(squares, np.maximum(variance, widened), unit, tails) + math.log(self._widths.sum())
        return (self._by_pixel(evidence) - TAILS / 2 * np.log(np.maximum(excess, 1))).ravel()[self._pixel]

    def _local_mean(self, squares: Array, chance: Array) -> Array:
        rows, columns = (blur_matrix(length, self._reach) for length in self._shape[-2:])
        top, bottom = (rows @ self._by_pixel(each) @ columns.T for each in (chance * squares, chance))
        # A little of the overall mean speaks for the places that have no inlier.
        local = (top + 0.02 * top.mean()) / (bottom + 0.02 * bottom.mean() + 1e-12)
        return np.maximum(local, 1e-8).ravel()[self._pixel]

    def _by_pixel(self, samples: Array) -> Array:
        return np.bincount(self._pixel, samples, self._pixels).astype(np.float32).reshape(self._shape[-2:])


def plausible(observed: Array) -> Array:
    """The samples that may set the data's range: not those, such as an undeclared −9999, far outside all the rest."""
    known = np.isfinite(observed)
    values = observed[known]
    some = values[:: 1 + len(values) // 100_000]
    middle = np.median(some)
    distances = np.abs(some - middle)
    if not distances.any():
        return known
    far = known & (np.abs(observed - middle) > FAR * np.median(distances[distances > 0]))
    # Far values that keep each other company are stars or bones, not outliers.
    company = np.abs(observed[known] - middle) > FAR / 3 * np.median(distances[distances > 0])
    neighbours = far[known][1:] & company[:-1]
    return known if neighbours.sum() > (0.5 + company.mean() / 2) * far.sum() else known & ~far
