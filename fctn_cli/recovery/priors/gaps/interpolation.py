"""Fills whole pictures from those before and after them along an axis, which are used as they are spaced."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import DATE_UNITS, Axis
from fctn_cli.recovery.measurement.mask import nearest_known
from fctn_cli.recovery.pictures import blurred
from fctn_cli.tensor.transforms import apply_along

SCALES = ((), (1,), (1, 2, 4))  # the blurs that part a picture into fine, middle and coarse detail
RANGES = (1.5, 5, 20, 100)  # of the covariances that are tried, in typical steps
NUGGETS = (1e-5, 0.003, 0.03, 0.15, 0.6)
SEASONS = (0, 1, 5)  # the variance of a yearly cycle, against 1 for the rest
YEAR = 365.25
AVERAGED = 4  # the covariances that predict best, as the very best is partly luck
MOST_JUDGED = 96  # slices that choose the covariance; the cost grows with their cube
PIXELS = 1 << 15  # of a slice or a line, that covariances are measured on
MOST_LINES, RIDGE = 24, 0.01  # the predictors of an empty picture, and the share added to their variances


def steps_along(axis: Axis, length: int) -> Array:
    """The positions along `axis`, in units of its median step."""
    positions = axis.positions(length)
    return positions / np.median(np.diff(positions)) if length > 1 else positions


def linear_fill(observed: Array, axis: int, positions: Array | None = None) -> Array:
    """Interpolate along `axis`, and hold the values at its ends. Lines without a sample stay missing."""
    here, before, after = (at.clip(0, observed.shape[axis] - 1) for at in nearest_known(np.isfinite(observed), axis))
    low, high = (np.take_along_axis(observed, at, axis) for at in (before, after))
    if positions is not None:
        here, before, after = positions[here], positions[before], positions[after]
    return low + (high - low) * ((here - before) / np.where(after > before, after - before, 1)).astype(np.float32)


def across_pictures(values: Array, axes: Sequence[Axis]) -> Array:
    """Interpolate the missing pictures of `values` linearly: first along the axis on which neighbours differ least."""
    for axis in _smoothest_first(values):
        if np.isnan(values[..., 0, 0]).any():
            values = linear_fill(values, axis, axes[axis].positions(values.shape[axis]))
    return values


def _smoothest_first(values: Array) -> list[int]:
    def roughness(axis: int) -> float:
        changes = np.diff(values[..., ::4, ::4], axis=axis) ** 2
        return float(np.nanmean(changes)) if np.isfinite(changes).any() else np.inf

    return sorted(range(values.ndim - 2), key=roughness)


def borrow_across(pictures: Array, empty: Array, axes: Sequence[Axis]) -> Array:
    """Fill the `empty` pictures of an array, such as a band that one date lacks.

    What linear interpolation along one axis misses is predicted, by ridge regression, from what it misses at the same
    place in the other lines: on that date in the other bands, say.
    """
    values = np.where(empty[..., None, None], np.nan, pictures)
    along, filled = _smoothest_first(values)[0], across_pictures(values, axes)
    del values
    moved, length = np.moveaxis(filled, along, 0), filled.shape[along]
    lines, lacks = moved.reshape(length, -1, *filled.shape[-2:]), np.moveaxis(empty, along, 0).reshape(length, -1)
    positions, misses = axes[along].positions(length), np.eye(length, dtype=np.float32)
    for place, row in enumerate(misses):
        sides = [abs(place - 1), length - 1 - abs(length - 2 - place)]  # at an end, the one neighbour twice
        apart = np.abs(positions[sides] - positions[place])
        np.subtract.at(row, sides, apart[::-1] / apart.sum())
    stride = int((lines[:, 0].size / PIXELS) ** 0.5) + 1
    sample = np.tensordot(misses, lines[..., ::stride, ::stride], 1).reshape(*lacks.shape, -1)
    spoilt = (misses != 0) @ lacks
    for place, line in np.argwhere(lacks):
        others, examples = np.flatnonzero(~lacks[place]), np.flatnonzero(~spoilt[:, line])
        others = others[np.argsort(np.abs(others - line), kind="stable")[:MOST_LINES]]
        if len(others) and len(examples):
            design = sample[examples[:, None], others].swapaxes(0, 1).reshape(len(others), -1)
            moments = (design @ design.T).astype(np.float64)
            response = sample[examples, line].ravel()
            moments += np.diag(RIDGE * np.diag(moments) + len(others) * np.mean(response**2) + 1e-20)
            weights = np.linalg.solve(moments, design @ response).astype(np.float32)
            near = np.flatnonzero(misses[place])
            change = np.tensordot(np.outer(misses[place, near], weights), lines[near[:, None], others], 2)
            moved[(place, *np.unravel_index(line, moved.shape[1:-2]))] += change
    return filled


def linear_weights(positions: Array, kept: Array) -> Array:
    """The lost × kept matrix of linear interpolation."""
    return np.stack([np.interp(positions[~kept], positions[kept], unit) for unit in np.eye(kept.sum())], 1)


def krige_slices(slices: Array, along: int, axis: Axis, kept: Array) -> Array:
    """The lost slices, from the `kept` ones, by ordinary kriging along the axis numbered `along`.

    Fine detail is mostly noise or is soon forgotten, and coarse detail is neither. So each scale of detail, and the
    pictures' means, get the covariance under which the kept slices best predict one another (Dubrule, 1983).
    """
    steps, dated = steps_along(axis, len(kept)), axis.units == DATE_UNITS and axis.coordinates is not None
    days = np.array(axis.coordinates) if dated else np.zeros(len(kept))
    seasons = SEASONS if np.ptp(days) > 1.25 * YEAR else (0,)
    models = list(product((False, True), RANGES, NUGGETS, seasons))
    places = np.flatnonzero(kept)
    middle = slice(max(len(places) - MOST_JUDGED, 0) // 2, (len(places) + MOST_JUDGED) // 2)
    judged = slices[(slice(None),) * along + (middle,)]
    grams = np.stack([_gram(detail, along) for detail in _details(judged)])
    errors = [_cross_validate(_covariance(steps, days, places[middle], *model), grams) for model in models]

    def weights(model: tuple[bool, float, float, float]) -> Array:
        covariance = _covariance(steps, days, np.arange(len(kept)), *model)
        targets = np.vstack([covariance[np.ix_(kept, ~kept)], np.ones(len(kept) - len(places))])
        return np.linalg.solve(_bordered(covariance[np.ix_(kept, kept)]), targets)[:-1].T

    best = np.argsort(np.transpose(errors), kind="stable")[:, :AVERAGED]
    matrices = [np.mean([weights(models[k]) for k in chosen], 0).astype(np.float32) for chosen in best]
    # The filters commute with the weights. So they run on the lost slices, on the change from one scale to the next.
    lost = apply_along(slices, matrices[0], along)
    for scale, (finer, coarser) in enumerate(pairwise(matrices), 1):
        lost += _coarse(apply_along(slices, coarser - finer, along), scale)
    return lost


def _coarse(pictures: Array, scale: int) -> Array:
    return blurred(pictures, *SCALES[scale]) if scale < len(SCALES) else pictures.mean((-2, -1), keepdims=True)


def _details(pictures: Array) -> Iterator[Array]:
    """The differences between the scales, and last the means. They sum to `pictures`."""
    finer = pictures
    for scale in range(1, len(SCALES) + 1):
        coarser = _coarse(pictures, scale)
        yield finer - coarser
        finer = coarser
    yield finer


def _gram(slices: Array, along: int) -> Array:
    stride = int((slices.size / slices.shape[along] / PIXELS) ** 0.5) + 1
    lines = np.moveaxis(slices[..., ::stride, ::stride], along, 0).reshape(slices.shape[along], -1).astype(np.float64)
    return lines @ lines.T


def _covariance(
    steps: Array, days: Array, places: Array, smooth: bool, reach: float, nugget: float, season: float
) -> Array:
    """A Matérn covariance of smoothness 3/2 or 1/2, a periodic one with a year's period, and white noise."""
    distance = np.abs(steps[places, None] - steps[places]) / reach
    yearly = np.exp(-4 * np.sin(np.pi / YEAR * (days[places, None] - days[places])) ** 2) if season else 0
    return (1 + smooth * distance) * np.exp(-distance) + season * yearly + nugget * np.eye(len(places))


def _bordered(covariance: Array) -> Array:
    """The matrix of ordinary kriging, whose weights sum to 1."""
    matrix = np.pad(covariance, (0, 1), constant_values=1)
    matrix[-1, -1] = 0
    return matrix


def _cross_validate(covariance: Array, grams: Array) -> Array:
    """For each Gram matrix, the sum of the norms of the errors when each slice is predicted from the others."""
    if len(covariance) < 3:
        return np.zeros(len(grams))
    inverse = np.linalg.inv(_bordered(covariance))[:-1, :-1]
    residuals = (inverse / np.diag(inverse)[:, None])[1:-1]  # the ends would be extrapolated
    return np.sqrt(np.abs(np.sum(residuals @ grams * residuals, -1))).sum(-1)
