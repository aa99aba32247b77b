"""Ordinary kriging of whole slices along an axis, in a time and memory that are linear in its length.

Fine detail is mostly noise or is soon forgotten, and coarse detail is neither. Pixels of a like course, such as the
fields of one crop, change together wherever they lie. So each scale of detail, the leading principal components and
the pictures' means each get the covariance under which the slices best predict one another (Dubrule, 1983).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import YEAR, Axis
from fctn_cli.recovery.courses import harmonics
from fctn_cli.recovery.pictures import blurred
from fctn_cli.tensor.transforms import apply_along

SCALES = ((), (1,), (1, 2, 4))  # the blurs that part a picture into fine, middle and coarse detail
COURSES = 4  # principal components
RANGES = (1.5, 5, 20, 100)  # of the covariances that are tried, in usual steps
NUGGETS = (1e-5, 0.003, 0.03, 0.15, 0.6, 2)
SEASONS = (0, 1, 5)  # the variance of a yearly cycle, against 1 for the rest
SEASON_WIDTH = 24  # days: the standard deviation of the yearly covariance's peak
AVERAGED, LUCK = 4, 1.2  # the best few covariances are averaged, if their errors are within this factor of the least
ODD = 4  # a slice whose squared error is over this many times the usual gets the excess as noise
LEAST_SHARE = 0.05  # a slice's nugget is divided by the share of it that was observed, and at most by this
JUDGED = 96  # slices that choose the covariances; the cost grows with their cube
ALL_AT_ONCE, RUN, MARGIN = 192, 64, 16  # more slices are kriged in runs, each with some of its neighbours
HARMONICS = 8  # of the yearly cycle that is then taken off first, as a run is too short to show it
PIXELS = 1 << 12  # of a slice, that covariances are measured on


@dataclass(frozen=True)
class Covariance:
    """A Matérn covariance of smoothness 3/2 or 1/2, a periodic one with a year's period, and white noise."""

    smooth: bool
    reach: float
    season: float
    nugget: float

    def of(self, steps: Array, yearly: Array) -> Array:
        """Without the noise, between places that lie `steps` apart and have that `yearly` covariance."""
        distance = steps / self.reach
        return (1 + self.smooth * distance) * np.exp(-distance) + self.season * yearly


def is_seasonal(axis: Axis) -> bool:
    """Whether the axis has dates, and they span enough for a season to come again."""
    return (days := axis.days) is not None and bool(np.ptp(days) > 1.25 * YEAR)


def krige_slices(values: Array, along: int, axis: Axis, shares: Array, targets: Array) -> Array:
    """The slices numbered `targets`, in rising order, each from the others along the axis numbered `along`.

    `shares` tells how much of each slice was observed and not filled. Those at 0 are not read.
    """
    kept, positions = np.flatnonzero(shares), axis.positions(len(shares))
    slices = np.moveaxis(values, along, 0)[kept]
    steps = positions / (np.exp(np.log(np.diff(positions[kept])).mean()) if len(kept) > 1 else 1)
    days, noise = axis.days if is_seasonal(axis) else None, 1 / np.maximum(shares[kept], LEAST_SHARE)
    out = np.zeros((len(targets), *slices.shape[1:]), np.float32)
    if days is not None and len(kept) > ALL_AT_ONCE:
        design = harmonics(days, HARMONICS)
        weighted = design[kept].T / noise
        fit = np.linalg.solve(weighted @ design[kept] + np.diag([0, *[1] * 2 * HARMONICS]), weighted)
        cycle = apply_along(slices, fit.astype(np.float32), 0)
        slices -= apply_along(cycle, design[kept], 0)
        out += apply_along(cycle, design[targets], 0)

    def apart(places: Array, others: Array) -> tuple[Array, Array]:
        distance = np.abs(steps[places, None] - steps[others])
        if days is None:
            return distance, np.zeros(())
        phase = np.sin(np.pi / YEAR * (days[places, None] - days[others])) * YEAR / np.pi
        return distance, np.exp(-0.5 * (phase / SEASON_WIDTH) ** 2)

    usual = Covariance(False, 5, 1, 0.15)
    middle = slice(max(len(kept) - JUDGED, 0) // 2, (len(kept) + JUDGED) // 2)
    patterns, grams = _patterns_and_grams(slices[middle])
    lags = apart(kept[middle], kept[middle])
    chosen = _best(lags, _with_oddness(noise[middle], usual, lags, _gram(slices[middle])), grams)

    length = len(kept) if len(kept) <= ALL_AT_ONCE else RUN
    runs = (np.searchsorted(kept, targets).clip(max=len(kept) - 1)) // length
    for run in np.unique(runs):
        window, own = slice(max(run * length - MARGIN, 0), (run + 1) * length + MARGIN), runs == run
        lags, to_targets = apart(kept[window], kept[window]), apart(targets[own], kept[window])
        doubt = _with_oddness(noise[window], usual, lags, _gram(slices[window]))
        itself = targets[own, None] == kept[window]
        weights = {each: _weights(each, lags, doubt, to_targets, itself) for each in set().union(*chosen)}
        matrices = [np.mean([weights[each] for each in best], 0).astype(np.float32) for best in chosen]
        out[own] += _combined(slices[window], matrices, patterns)
    return np.moveaxis(out, 0, along)


def _combined(slices: Array, matrices: list[Array], patterns: Array) -> Array:
    """Apply the `matrices` of the scales, of the means and of the `patterns`, each to its part of the `slices`."""
    scores = slices.reshape(len(slices), -1) @ patterns
    slices = slices - (scores @ patterns.T).reshape(slices.shape)
    # The filters commute with the weights. So they run on the result, on the change from one scale to the next.
    result = apply_along(slices, matrices[0], 0)
    for scale, (finer, coarser) in enumerate(pairwise(matrices[:-1]), 1):
        result += _coarse(apply_along(slices, coarser - finer, 0), scale)
    return result + (matrices[-1] @ scores @ patterns.T).reshape(result.shape)


def _coarse(pictures: Array, scale: int) -> Array:
    return blurred(pictures, *SCALES[scale]) if scale < len(SCALES) else pictures.mean((-2, -1), keepdims=True)


def _details(pictures: Array) -> Iterator[Array]:
    """The differences between the scales."""
    finer = pictures
    for scale in range(1, len(SCALES) + 1):
        coarser = _coarse(pictures, scale)
        yield finer - coarser
        finer = coarser


def _lines(slices: Array) -> Array:
    """Slices × some of their pixels."""
    stride = int((slices[0].size / PIXELS) ** 0.5) + 1
    return slices[..., ::stride, ::stride].reshape(len(slices), -1).astype(np.float64)


def _gram(slices: Array) -> Array:
    lines = _lines(slices)
    lines -= lines.mean(0)
    return lines @ lines.T


def _patterns_and_grams(slices: Array) -> tuple[Array, Array]:
    """Entries × the leading orthonormal patterns of change; and the Gram matrices of the scales, means and patterns."""
    means = _coarse(slices, len(SCALES))
    changes = slices - means
    changes -= changes.mean(0)
    courses = np.linalg.eigh(_gram(changes))[1][:, ::-1][:, : min(COURSES, len(slices) // COURSES)]
    patterns, sizes, _ = np.linalg.svd(changes.reshape(len(slices), -1).T @ courses.astype(np.float32), False)
    patterns = patterns[:, sizes > 1e-3 * sizes.max(initial=0)]
    scores = changes.reshape(len(slices), -1) @ patterns
    changes -= (scores @ patterns.T).reshape(changes.shape)
    grams = [*map(_gram, _details(changes)), _gram(means), _gram(scores[..., None, None])]
    return patterns, np.stack(grams)


def _precision(covariance: Array, noise: Array) -> Array:
    """The inverse of the matrix of ordinary kriging, whose weights sum to 1. `noise` may have leading axes."""
    count = len(covariance)
    matrix = np.ones((*noise.shape[:-1], count + 1, count + 1))
    matrix[..., :-1, :-1], matrix[..., -1, -1] = covariance, 0
    matrix[..., range(count), range(count)] += noise
    return np.linalg.inv(matrix)


def _with_oddness(noise: Array, model: Covariance, lags: tuple[Array, Array], gram: Array) -> Array:
    """The slices' relative `noise`, raised for those that the others do not predict, such as one day's snow."""
    raised = noise
    for _ in range(2 * (len(noise) > 2)):
        precision = _precision(model.of(*lags), model.nugget * raised)[:-1, :-1]
        squares = np.sum(precision @ gram * precision, 1) / np.diag(precision) ** 2
        expected = 1 / np.diag(precision) - model.nugget * (raised - noise)
        usual = np.median(squares / expected) + 1e-3 * np.mean(squares / expected) + 1e-30
        raised = noise + np.maximum(squares / (ODD * usual) - expected, 0) / model.nugget
    return raised


def _best(lags: tuple[Array, Array], noise: Array, grams: Array) -> list[list[Covariance]]:
    """For each Gram matrix, the covariances with the least sum of errors when a slice is predicted from the others."""
    models, errors = [], []
    for smooth, reach, season in product((False, True), RANGES, SEASONS if lags[1].ndim else (0,)):
        model = Covariance(smooth, reach, season, 0)
        models += [replace(model, nugget=nugget) for nugget in NUGGETS]
        # The ends are left out, as they would be extrapolated.
        rows = _precision(model.of(*lags), np.outer(NUGGETS, noise))[:, 1:-2, :-1]
        rows = rows / (np.diagonal(rows, 1, 1, 2) * noise[1:-1])[..., None]
        errors.append(np.sqrt(np.abs([np.vecdot(rows @ gram, rows) for gram in grams])).sum(-1))
    return [
        [models[k] for k in np.argsort(row, kind="stable")[:AVERAGED] if not row[k] > LUCK * row.min()]
        for row in np.hstack(errors)
    ]


def _weights(
    model: Covariance, lags: tuple[Array, Array], noise: Array, to_targets: tuple[Array, Array], itself: Array
) -> Array:
    """Targets × slices. A target that is `itself` one of the slices is predicted from the others."""
    precision = _precision(model.of(*lags), model.nugget * noise)[:, :-1]
    weights = model.of(*to_targets) @ precision[:-1] + precision[-1]
    targets, own = np.nonzero(itself)
    weights[targets] = itself[targets] - precision[own] / precision[own, own, None]
    return weights
