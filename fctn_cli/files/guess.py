"""Guess which axes of an unlabelled array are its rows and columns.

The picture's plane is two neighbouring axes, by default the first two. Another pair takes over when it is
clearly more like a picture: larger and squarer in shape, and in content equally rough along both its axes.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from fctn_cli.arrays import Array, Grid
from fctn_cli.errors import InputError
from fctn_cli.files.axes import UNKNOWN

Plane = tuple[int, int]

SAMPLE_ENTRIES = 1 << 21  # enough neighbouring pairs when 99% of the entries are missing
LAGS = (1, 2, 3, 4)
MIN_PAIRS = 30
MIN_SIDE = 8  # a smaller plane never displaces the default
MARGIN = 1.0  # the lead that displaces the default, in natural logs of side, aspect or roughness
CONTENT_LIMIT = 1.5  # content cannot overturn a shape that leads by more than MARGIN plus this
SHAPE_DEFICIT = 0.2  # nor promote a plane whose shape is worse than the default's by more than this
ISOTROPY = 0.7  # the largest log ratio of roughness between the two axes of a natural picture


def guess_axes(
    array: Grid, *, known: Sequence[str] | None = None, planes: Sequence[Plane] | None = None
) -> tuple[str, ...]:
    """Return a role for each axis of `array`, from its shape and a bounded sample of its values.

    `known` holds the roles that are settled already, and `planes` the pairs of axes to choose from.
    """
    if len(array.shape) < 2:
        raise InputError(f"The array has shape {array.shape}. It needs at least rows and columns.")
    known = known or (UNKNOWN,) * len(array.shape)
    plane = _choose_plane(array, planes or candidate_planes(array.shape, known))
    return name_axes(array.shape, plane, known)


def candidate_planes(shape: tuple[int, ...], known: Sequence[str], default: Plane | None = None) -> list[Plane]:
    """Return the default pair of axes for rows and columns, then the pairs whose shape could displace it."""
    free = [axis for axis, role in enumerate(known) if role == UNKNOWN]
    pairs = list(pairwise(axis for axis in free if shape[axis] > 1)) or [(free[0], free[1])]
    first = pairs.pop(pairs.index(default) if default in pairs else 0)
    least = _shape_score(shape, first) - SHAPE_DEFICIT
    return [first, *(p for p in pairs if min(shape[p[0]], shape[p[1]]) >= MIN_SIDE and _shape_score(shape, p) >= least)]


def _shape_score(shape: tuple[int, ...], plane: Plane) -> float:
    short, long = sorted(max(shape[axis], 1) for axis in plane)
    return math.log(short) - math.log(long / short)


def _choose_plane(array: Grid, planes: Sequence[Plane]) -> Plane:
    default = planes[0]

    @cache
    def sample() -> Array:
        return _central_block(array)

    def lead(plane: Plane) -> float:
        by_shape = _shape_score(array.shape, plane) - _shape_score(array.shape, default)
        if by_shape > MARGIN + CONTENT_LIMIT:
            return by_shape
        return by_shape + _content_lead(sample(), plane, default)

    leads = {default: MARGIN} | {plane: lead(plane) for plane in planes[1:]}
    return max(leads, key=leads.__getitem__)


def _central_block(array: Grid) -> Array:
    sides = list(array.shape)
    while math.prod(sides) > SAMPLE_ENTRIES:
        longest = sides.index(max(sides))
        sides[longest] = sides[longest] * 7 // 8
    region = tuple(slice((n - side) // 2, (n + side) // 2) for n, side in zip(array.shape, sides, strict=True))
    return np.asarray(array[region], np.float64)


def _content_lead(sample: Array, plane: Plane, default: Plane) -> float:
    """Return how much more isotropic `plane` is than `default`, less what chance could explain."""
    roughness = {axis: _roughness(sample, axis) for axis in {*plane, *default}}
    doubt = 2 * math.hypot(*(error for _, error in roughness.values()))
    rival, holder = (abs(roughness[a][0] - roughness[b][0]) for a, b in (plane, default))
    if holder > rival > ISOTROPY:  # neither looks like a picture
        return 0.0
    return math.copysign(min(max(abs(holder - rival) - doubt, 0.0), CONTENT_LIMIT), holder - rival)


def _roughness(sample: Array, axis: int) -> tuple[float, float]:
    """Return the log of the squared mean distance between near neighbours along `axis`, and its standard error."""
    lines = np.moveaxis(sample, axis, 0)
    count, total, squares = 0, 0.0, 0.0
    with np.errstate(all="ignore"):
        for lag in LAGS:
            steps = np.abs(lines[lag:] - lines[:-lag])
            steps = steps[np.isfinite(steps)]
            count, total, squares = count + steps.size, total + float(steps.sum()), squares + float(steps @ steps)
    if count < MIN_PAIRS or not 0 < total * total < math.inf:
        return 0.0, math.inf
    return 2 * math.log(total / count), 2 * math.sqrt(max(squares / (total * total) - 1 / count, 0.0))


def name_axes(shape: tuple[int, ...], plane: Plane, known: Sequence[str]) -> tuple[str, ...]:
    """Return a role for each axis, given which two are the rows and columns."""
    roles = list(known)
    roles[plane[0]], roles[plane[1]] = "row", "column"
    outwards = [*range(plane[0], len(shape)), *reversed(range(plane[0]))]
    rest = [axis for axis in outwards if roles[axis] == UNKNOWN and shape[axis] > 1]
    colour = next((axis for axis in rest if shape[axis] == 3), None)
    if colour is not None and "colour" not in roles:
        roles[colour] = "colour"
        rest.remove(colour)
    names: tuple[str, ...]
    if "colour" in roles or "band" in roles or (len(rest) == 1 and rest[0] < plane[0]):
        names = ("time",) if len(rest) == 1 else ("depth", "time")
    else:
        names = ("band", "time") if len(rest) <= 2 else ("band", "depth", "time")
    for axis, name in zip(rest, names, strict=False):
        roles[axis] = UNKNOWN if name in roles else name
    return tuple(role or "other" for role in roles)
