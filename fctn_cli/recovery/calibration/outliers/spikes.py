"""Finds rare spikes, such as cosmic rays, in data whose dense noise is known. It needs no model of the scene."""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.pictures import blurred

SPIKE, SHOULDER = 6, 3  # standard deviations of the noise, beyond the neighbours
ROUGHNESS = 3  # times the neighbours' own range, by which a spike stands out on top of that
WIDEST = 8  # pictures that a cosmic ray may strike at one pixel, and at most a quarter of all
AROUND = np.array([(-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)])


def find_spikes(values: Array, deviation: Array | float = 1.0) -> Array:
    """The samples of … × rows × columns that lie far outside the range of their neighbours, with their shoulders.

    `deviation` is the noise's, at each entry. What stands out at one pixel of many pictures belongs to the scene.
    """
    spikes = np.zeros(values.shape, bool)
    if min(values.shape[-2:]) < 3:
        return spikes
    deviation = np.broadcast_to(deviation, values.shape)
    at = np.flatnonzero(~(np.abs(values - blurred(values, 1)) < SPIKE / 2 * deviation) & np.isfinite(values))
    margin, roughness = _margins(values, at)
    noise = deviation[np.unravel_index(at, values.shape)]
    area, pictures = math.prod(values.shape[-2:]), math.prod(values.shape[:-2])
    standing = np.bincount(at[margin > SPIKE * noise] % area, minlength=area)
    lone = standing[at % area] <= np.clip(pictures // 4, 1, WIDEST)
    new = at[lone & (margin > np.maximum(SPIKE * noise, ROUGHNESS * roughness))]
    while len(new):
        spikes.ravel()[new] = True
        at = _adjacent(new, values.shape)
        at = at[~spikes.ravel()[at]]
        margin, roughness = _margins(np.where(spikes, np.nan, values), at)
        new = at[margin > np.maximum(SHOULDER * deviation[np.unravel_index(at, values.shape)], roughness)]
    return spikes


def _margins(values: Array, at: Array) -> tuple[Array, Array]:
    """At those flat positions: how far each value lies outside the range of its neighbours, and that range."""
    *others, row, column = (place[:, None] for place in np.unravel_index(at, values.shape))
    last_row, last_column = np.array(values.shape[-2:]) - 1
    rows, columns = (
        last - np.abs(last - np.abs(place + steps))
        for place, steps, last in ((row, AROUND[:, 0], last_row), (column, AROUND[:, 1], last_column))
    )
    around = values[(*others, rows, columns)]
    low, high = np.fmin.reduce(around, 1), np.fmax.reduce(around, 1)
    low[np.isfinite(around).sum(1) < len(AROUND) / 2] = np.nan  # too few to judge by
    own = values.ravel()[at]
    return np.maximum(own - high, low - own), high - low


def _adjacent(at: Array, shape: tuple[int, ...]) -> Array:
    places, steps = np.array(np.unravel_index(at, shape)), np.eye(len(shape), dtype=int)
    moved = places[:, :, None] + np.hstack([steps, -steps])[:, None]
    return np.unique(np.ravel_multi_index(tuple(moved), shape, mode="clip"))
