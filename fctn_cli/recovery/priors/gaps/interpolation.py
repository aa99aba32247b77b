"""Fills whole pictures from those before and after them along an axis, which are used as they are spaced."""

from collections.abc import Sequence

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import Axis
from fctn_cli.recovery.entrywise import entrywise
from fctn_cli.recovery.measurement.mask import nearest_known

PIXELS = 1 << 15  # of a line, that covariances are measured on
MOST_EXAMPLES = 128  # places along the axis that the regression for an empty picture is fitted to
MOST_LINES, RIDGE = 24, 0.01  # the predictors of an empty picture, and the share added to their variances


def steps_along(axis: Axis, length: int) -> Array:
    """The positions along `axis`, in units of its median step."""
    positions = axis.positions(length)
    return positions / np.median(np.diff(positions)) if length > 1 else positions


def linear_fill(observed: Array, axis: int, positions: Array | None = None, only: Array | None = None) -> Array:
    """Interpolate along `axis`, and hold the values at its ends. Lines without a sample stay missing.

    The result may have `only` some of the slices along the axis.
    """
    places: tuple[Array, ...] = nearest_known(np.isfinite(observed), axis)
    if only is not None:
        places = tuple(at.compress(only, axis % observed.ndim - observed.ndim) for at in places)
    here, before, after = (at.clip(0, observed.shape[axis] - 1) for at in places)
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
    positions, here = axes[along].positions(length), np.arange(length)
    near = np.stack([here, np.abs(here - 1), length - 1 - np.abs(length - 2 - here)], 1)  # at an end, one side twice
    apart = np.abs(positions[near[:, :0:-1]] - positions[:, None])
    misses = np.c_[np.ones(length), -apart / apart.sum(1, keepdims=True)].astype(np.float32)
    stride = int((lines[:, 0].size / PIXELS) ** 0.5) + 1
    sample = np.einsum("ts,ts...->t...", misses, lines[..., ::stride, ::stride][near]).reshape(*lacks.shape, -1)
    spoilt = lacks[near].any(1)
    for place, line in np.argwhere(lacks):
        others, examples = np.flatnonzero(~lacks[place]), np.flatnonzero(~spoilt[:, line])
        others = others[np.argsort(np.abs(others - line), kind="stable")[:MOST_LINES]]
        examples = examples[:: len(examples) // MOST_EXAMPLES + 1]
        if len(others) and len(examples):
            design = sample[examples[:, None], others].swapaxes(0, 1).reshape(len(others), -1)
            moments = (design @ design.T).astype(np.float64)
            response = sample[examples, line].ravel()
            moments += np.diag(RIDGE * np.diag(moments) + len(others) * np.mean(response**2) + 1e-20)
            weights = np.linalg.solve(moments, design @ response).astype(np.float32)
            change = np.tensordot(np.outer(misses[place], weights), lines[near[place, :, None], others], 2)
            moved[(place, *np.unravel_index(line, moved.shape[1:-2]))] += change
    return filled


def linear_slices(values: Array, along: int, positions: Array, kept: Array) -> Array:
    """The slices that are not `kept`, by linear interpolation along the axis numbered `along`."""
    _, before, after = (at[~kept] for at in nearest_known(kept, 0))
    share = (positions[~kept] - positions[before]) / np.where(after > before, positions[after] - positions[before], 1)
    ends = (values.swapaxes(0, along)[at].swapaxes(0, along) for at in (before, after))
    shares = share.astype(np.float32).reshape(-1, *[1] * (values.ndim - 1 - along))
    return entrywise(lambda low, high, share: low + (high - low) * share, *ends, shares)
