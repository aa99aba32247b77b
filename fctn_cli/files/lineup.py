"""Line one file up with another: by place and date where both state them, and otherwise by shape."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.cube import DATE_UNITS, LONGITUDE_UNITS
from fctn_cli.files.access.regions import Sliceable, extent, whole
from fctn_cli.files.axes import canonical_order, has_plane
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates, maps

TOLERANCE = 0.1  # pixels: float32 coordinates of a fine grid are off by a few hundredths
PLANE = ("row", "column")
Placing = Literal["geotransform", "affine"]


class Match(NamedTuple):
    axis: int  # in the other file
    positions: Array  # along that axis, for each position along the first file's


Matches = dict[int, Match]  # by the first file's axis


class Misfit(Exception):
    """The files disagree. The message says how the other file differs, as in "has another affine"."""

    def __init__(
        self, cause: str, remedy: str = "Resample it to the same grid, by nearest neighbour for a mask."
    ) -> None:
        super().__init__(cause)
        self.remedy = remedy


def gather(read: Callable[[Region], Array], within: Region, matches: Matches, region: Region) -> Array:
    """Return the other file's entries for `region` of the first, with length 1 along axes that have no match.

    A further, last axis holds the entries, within the region `within`, of the other file's axes that have no match.
    """
    own, picks = list(within), {}
    for axis, match in matches.items():
        wanted = match.positions[region[axis]]
        own[match.axis] = slice(int(wanted.min()), int(wanted.max()) + 1)
        if (np.diff(wanted) != 1).any():
            picks[match.axis] = wanted - wanted.min()
    values = np.asarray(read(tuple(own)))
    for axis, positions in picks.items():
        values = values.take(positions, axis)
    values = np.moveaxis(values, [matches[axis].axis for axis in sorted(matches)], range(len(matches)))
    return values.reshape(*(n if axis in matches else 1 for axis, n in enumerate(extent(region))), -1)


class Gathered:
    """Another file's array of this shape, read by regions of the first file."""

    def __init__(self, array: Sliceable, shape: Sequence[int], matches: Matches) -> None:
        self._array, self._within, self._matches = array, whole(shape), matches

    def __getitem__(self, region: Region, /) -> Array:
        return gather(self._array.__getitem__, self._within, self._matches, region)[..., 0]


def remarks(title: str, header: Header, other: Header, matches: Matches) -> list[str]:
    """Return a line for the log if the other file is not simply laid over the first."""
    done = []
    for axis, (own, positions) in sorted(matches.items()):
        role, steps = header.axes[axis], np.diff(positions)
        dated = header.coordinate_units[axis] == DATE_UNITS, other.coordinate_units[own] == DATE_UNITS
        if role == "time" and other.format == "frames":
            done.append("paired by date" if all(dated) else "paired by position, for want of dates")
        elif role in (*PLANE, "depth") and steps.size:
            done += [f"flipped along the {role} axis"] * bool(steps.sum() < 0 and steps.max() <= 0)
            done += ["enlarged to the input's pixels"] * bool((steps == 0).any())
            done += ["transposed"] * (role in PLANE and other.axes[own] in set(PLANE) - {role})
    return [f"The {title} is {' and '.join(dict.fromkeys(done))}."] if done else []


def locate(header: Header, other: Header, *, nested: bool = False) -> Matches:
    """Match the axes that places and dates settle, or raise a Misfit."""
    try:
        matches = by_place(header, other, nested=nested)
    except Misfit:
        if np.array_equal(other.metadata.get("affine", ()), np.eye(4).ravel()):  # often a mere placeholder
            remedy = "If it was made on the input's own voxels, save it with the input's affine, or as .npy."
            raise Misfit("has another affine, the identity", remedy) from None
        raise
    return matches | by_date(header, other)


def by_place(header: Header, other: Header, *, nested: bool = False) -> Matches:
    """Match the axes whose place both files state. With `nested`, the other's grid may be larger or coarser."""
    systems = header.metadata.get("crs"), other.metadata.get("crs")
    if systems[0] and systems[1] and not maps.same_crs(systems[0], systems[1]):
        raise Misfit("has another coordinate reference system")
    matches = _by_matrix(header, other, "geotransform", nested) or _by_matrix(header, other, "affine", nested)
    for role in (*PLANE, "depth", "band"):
        if header.axes.count(role) == other.axes.count(role) == 1 and (axis := header.axes.index(role)) not in matches:
            own = other.axes.index(role)
            taken = own in (match.axis for match in matches.values())
            if not taken and (positions := _by_coordinates(header, axis, other, own, nested)) is not None:
                matches[axis] = Match(own, positions)
    if not nested and any(header.shape[axis] != other.shape[match.axis] for axis, match in matches.items()):
        raise Misfit("covers a larger area")
    return matches


def _placement(header: Header, key: Placing) -> tuple[list[int | None], Array] | None:
    """Return the spatial axes, and the matrix that takes their indices to the centre of a pixel or voxel."""
    if key not in header.metadata or not has_plane(header.axes):
        return None
    roles: tuple[str, ...]
    if key == "affine":
        roles, matrix = (*PLANE, "depth"), np.reshape(header.metadata[key], (4, 4))
    else:
        left, a, b, top, d, e = header.metadata[key]
        roles, matrix = PLANE, np.array([[b, a, left + (a + b) / 2], [e, d, top + (d + e) / 2], [0, 0, 1]])
    axes = [header.axes.index(role) if role in header.axes else None for role in roles]
    return (axes, matrix) if np.linalg.det(matrix) else None


def _by_matrix(header: Header, other: Header, key: Placing, nested: bool) -> Matches:
    ours, theirs = _placement(header, key), _placement(other, key)
    if ours is None or theirs is None:
        return {}
    mapping, matches = np.linalg.solve(theirs[1], ours[1])[:-1], {}
    another = "has another affine" if key == "affine" else "lies on another grid"
    for index, axis in enumerate(ours[0]):
        length, steps = 1 if axis is None else header.shape[axis], np.abs(mapping[:, index])
        along = int(steps.argmax())
        own = theirs[0][along]
        if (steps.sum() - steps[along]) * (length - 1) > TOLERANCE:
            raise Misfit(f"{another}, at an angle")
        if axis is None or own is None or (other.shape[own] == 1 and (nested or length == 1)):
            continue  # a single slice applies to them all
        factor = max(round(1 / steps[along]), 1) if nested else 1
        if abs(steps[along] * factor - 1) * length > 2 * TOLERANCE:
            raise Misfit(f"{another}, with {1 / steps[along]:.6g} times the pixel size")
        edges = mapping[along, index] * np.arange(length) + mapping[along, -1] + 0.5  # from the other's first edge
        if key == "geotransform" and along == 1 and maps.is_geographic(other.metadata.get("crs", "")):
            edges %= 360 / np.hypot(*theirs[1][:2, 1])
        fine = edges * factor - 0.5
        if np.abs(fine - fine.round()).max() > TOLERANCE or edges.min() < 0 or edges.max() > other.shape[own]:
            raise Misfit(f"{another}, which is shifted by {abs(min(fine[0], fine[-1])):.4g} pixels or ends sooner")
        matches[axis] = Match(own, edges.astype(int))
    return matches


def _by_coordinates(header: Header, axis: int, other: Header, own: int, nested: bool) -> Array | None:
    role = header.axes[axis]
    if role == "band":
        names, listed = (each.metadata.get("band_names", ()) for each in (header, other))
        if len(set(names)) == header.shape[axis] and len(listed) == other.shape[own] and set(names) <= set(listed):
            return np.array([listed.index(name) for name in names])
    for each, index in ((header, axis), (other, own)):  # a voxel size alone says nothing of the place
        if each.coordinates[index] is None and not (role in PLANE and "geotransform" in each.metadata):
            return None
    ours, theirs = header.axis(axis), other.axis(own)
    if (
        ours.coordinates is None
        or theirs.coordinates is None
        or len(set(theirs.coordinates)) < max(other.shape[own], 2)
    ):
        return None
    wanted, given = np.array(ours.coordinates), np.array(theirs.coordinates)
    if ours.units == theirs.units == LONGITUDE_UNITS:
        wanted = (wanted - given.min() + 1e-3) % 360 + given.min() - 1e-3
    positions = _nearest(wanted, given)
    step, factor = np.diff(np.sort(given)).min(), 1
    if nested and role in PLANE and len(set(wanted)) > 1:
        factor = max(round(step / np.diff(np.unique(wanted)).min()), 1)
    fine = (wanted - given[positions]) * factor / step + (factor - 1) / 2  # the index within the other's pixel
    if np.abs(fine - fine.round().clip(0, factor - 1)).max() <= TOLERANCE:
        return positions
    # Sensors differ a little in their wavelengths, and coordinates without units may be mere indices.
    if role != "band" and (ours.units == theirs.units or (ours.units and theirs.units)):
        raise Misfit(f"lies on another grid, with other {role} coordinates")
    return None


def _nearest(wanted: Array, given: Array) -> Array:
    order = np.argsort(given)
    return np.asarray(order[np.searchsorted((given[order][1:] + given[order][:-1]) / 2, wanted)])


def by_date(header: Header, other: Header) -> Matches:
    """Match the time axes if both have dates: each with the same moment, or else with the only one on its day."""
    if DATE_UNITS not in header.coordinate_units or DATE_UNITS not in other.coordinate_units:
        return {}
    axis, own = header.coordinate_units.index(DATE_UNITS), other.coordinate_units.index(DATE_UNITS)
    wanted, given = np.array(header.coordinates[axis]), np.array(other.coordinates[own])
    if np.array_equal(wanted, given):
        return {axis: Match(own, np.arange(len(given)))}
    if len(given) == 1 and other.format != "frames":  # such as a land mask with a nominal date
        return {}
    positions, days = _nearest(wanted, given), np.floor(given)
    for index in np.flatnonzero(np.abs(given[positions] - wanted) > 1 / dates.DAY_SECONDS):
        day = np.floor(wanted[index])
        if np.count_nonzero(days == day) != 1 or (np.count_nonzero(np.floor(wanted) == day) > 1 and day not in given):
            raise Misfit(f"has nothing for {dates.text(wanted[index], header.calendar)}", "Give it every date.")
        positions[index] = np.argmax(days == day)
    return {axis: Match(own, positions)}


def by_shape(
    shape: tuple[int, ...], roles: Sequence[str], other: Header, settled: Matches, *, labelled: bool, partial: bool
) -> Matches | None:
    """Add the axes that `settled` leaves, or return None if their lengths rule that out.

    If the other file is `labelled`, meaning decides before position does. If it may be `partial`, as a mask may,
    it need not have every axis, and it may have colours of its own.
    """

    def free(lengths: tuple[int, ...], axes: Sequence[str], canonical: bool, taken: set[int]) -> list[int]:
        order = canonical_order(axes) if canonical and has_plane(axes) and all(axes) else range(len(lengths))
        return [axis for axis in order if lengths[axis] > 1 and axis not in taken]

    def pairs(canonical: bool) -> Iterator[tuple[list[int], list[int]]]:
        ours = free(shape, roles, canonical, set(settled))
        theirs = free(other.shape, other.axes, canonical, {match.axis for match in settled.values()})
        yield ours, theirs
        grey = [axis for axis in theirs if other.axes[axis] != "colour"]
        for own in (theirs, grey) if partial else ():
            named = [other.axes[axis] for axis in own]
            for kept in (set(roles) - {"colour"}, PLANE, (*PLANE, *named), (*PLANE, "time"), roles):
                yield [axis for axis in ours if roles[axis] in kept], own

    def usual() -> Iterator[tuple[list[int], list[int]]]:
        """Arrays are often laid out as rasterio gives them, or as a series of pictures, whatever the input's order."""
        ours, theirs = next(pairs(False))
        for order in (("time", "depth", "band", "colour", *PLANE), ("time", "depth", *PLANE, "band", "colour")):
            yield sorted(ours, key=lambda axis: order.index(roles[axis]) if roles[axis] in order else 0), theirs

    for ours, theirs in chain(pairs(labelled), pairs(not labelled), () if labelled else usual()):
        if [shape[axis] for axis in ours] == [other.shape[axis] for axis in theirs]:
            return settled | {a: Match(b, np.arange(shape[a])) for a, b in zip(ours, theirs, strict=True)}
    return None
