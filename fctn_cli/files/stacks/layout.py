"""What a stack's header remembers of its members, so that each result can be written like its own input.

`metadata["frames"]` has the `names` of the files. `first` is one member's header and place, as changes to the
stack's metadata, and `members` holds each one's as changes to that. `storage` is the stack's type and packing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.cube import DATE_UNITS
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates
from fctn_cli.files.lineup import Match, Matches
from fctn_cli.files.metadata import GAINS

STORAGE = ("dtype", "scale", "offset", "fill", "sentinels", "valid_range")
Changes = list[list[Any]]  # each is the keys that lead to an item, and its new value unless it is to be removed


@dataclass(frozen=True)
class Place:
    """Where a member lies in a stack of time × [band ×] [slice ×] the picture's axes."""

    times: list[int]  # for each of its own steps
    band: int | None  # None if the stack has no such axis
    time_axis: int | None  # its own, if it has one
    axes: list[int]  # its own axis for each of the picture's
    flips: list[int]  # those of its own axes that run the other way
    depth: int | None = None  # like `band`

    def picture(self, shape: Sequence[int]) -> Matches:
        """Match the stack's axes past time, band and slice with those of the member, which has this shape."""
        return {
            axis: Match(own, np.arange(shape[own])[:: -1 if own in self.flips else 1])
            for axis, own in enumerate(self.axes, len(self.start))
        }

    def in_stack(self, shape: Sequence[int]) -> Matches:
        """Match the member's axes with the stack's."""
        matches = {own: Match(axis, positions) for axis, (own, positions) in self.picture(shape).items()}
        return matches if self.time_axis is None else matches | {self.time_axis: Match(0, np.array(self.times))}

    @property
    def start(self) -> Region:
        """The member's first step, its band and its slice."""
        return tuple(slice(index, index + 1) for index in (self.times[0], self.band, self.depth) if index is not None)


def storage(header: Header) -> list[Any]:
    return [header.dtype.name, header.scale, header.offset, header.fill, *header.valid_range, *header.sentinels]


def band_gains(header: Header, region: Region) -> tuple[Array, Array]:
    """Return the gains and offsets that a file lists for its bands, in a shape that broadcasts to `region`."""
    axis = header.order[2] if len(header.shape) > 2 else None
    lists = [np.array(header.metadata.get(key, [blank]), float) for key, blank in zip(GAINS, (1, 0), strict=True)]
    shape = [-1 if each == axis else 1 for each in range(len(region))]
    scales, offsets = (
        each[region[axis]].reshape(shape) if axis is not None and len(each) > 1 else each for each in lists
    )
    return scales, offsets


def remembered(stack: Header, members: Sequence[tuple[str, Header, Place]], gains: bool) -> dict[str, Any]:
    """Return the value of `metadata["frames"]`. With `gains`, the members' gains for each band were applied."""
    records = [{"place": _place_record(place), **_record(header)} for _, header, place in members]
    return {
        "names": [name for name, _, _ in members],
        "first": _changes({"metadata": stack.metadata}, records[0]),
        "members": [_changes(records[0], record) for record in records],
        "storage": storage(stack),
        "units": stack.units,
        "gains": gains,
    }


def recalled(stack: Header) -> Iterator[tuple[Header, Place]]:
    """Yield each member's header and place. If the stack's storage has been changed, theirs is changed likewise."""
    layout = stack.metadata["frames"]
    metadata = stack.with_metadata(frames=None).metadata
    if "members" not in layout:
        yield from _slices(replace(stack, metadata=metadata), layout)
        return
    first = _changed({"metadata": metadata}, layout["first"])
    for changes in layout["members"]:
        record = _changed(first, changes)
        record["coordinates"] = list(record["coordinates"].values())
        header = Header(**{item.name: record[item.name] for item in fields(Header) if item.name in record})
        if not keeps_storage(stack):
            same = {name: getattr(stack, name) for name in STORAGE}
            gains: dict[str, Any] = {key: metadata.get(key) for key in GAINS}
            header = replace(header, **same).with_metadata(**gains)
        if stack.units != layout.get("units"):
            header = replace(header, units=stack.units)
        yield header, Place(**record["place"])


def keeps_storage(stack: Header) -> bool:
    """Whether a header is that of the stack's own values, and not of errors, flags or the like."""
    return bool(stack.metadata["frames"].get("storage") == storage(stack))


def member_steps(stack: Header) -> set[float]:
    """Return the physical steps to which a stack's files round values that the stack itself holds as floats."""
    if "members" not in stack.metadata.get("frames", ()) or stack.dtype.kind != "f":
        return set()
    return {
        abs(header.scale * gain)
        for header, _ in recalled(stack)
        if header.dtype.kind != "f"
        for gain in (header.metadata.get("band_scales", [1]) if stack.metadata["frames"].get("gains") else [1])
    } - {0}


def _slices(stack: Header, layout: dict[str, Any]) -> Iterator[tuple[Header, Place]]:
    """The frames of a cube that was one file, or of a folder as the first release described it, are all alike."""
    frame = replace(
        stack,
        format=layout["format"],
        shape=stack.shape[1:],
        axes=layout["axes"],
        coordinates=stack.coordinates[1:],
        coordinate_units=stack.coordinate_units[1:],
    )
    days = stack.coordinates[0] if stack.coordinate_units[0] == DATE_UNITS else None
    for index in range(stack.shape[0]):
        dated = frame.with_metadata(date=dates.text(days[index], stack.calendar)) if days else frame
        yield (
            dated,
            Place([index], None, None, list(range(len(frame.shape))), []),
        )


def _place_record(place: Place) -> dict[str, Any]:
    """Without slices, it is one that released versions read too."""
    return {key: value for key, value in asdict(place).items() if key != "depth" or value is not None}


def _record(header: Header) -> dict[str, Any]:
    record = {item.name: getattr(header, item.name) for item in fields(header)} | {"dtype": header.dtype.name}
    record["coordinates"] = {str(axis): each for axis, each in enumerate(header.coordinates)}
    return record


def _changes(old: dict[str, Any], new: dict[str, Any], keys: tuple[str, ...] = ()) -> Changes:
    changes: Changes = [[[*keys, key]] for key in old if key not in new]
    for key, value in new.items():
        if isinstance(value, dict) and isinstance(old.get(key), dict):
            changes += _changes(old[key], value, (*keys, key)) if value is not old[key] else []
        elif key not in old or (value is not old[key] and value != old[key]):
            changes.append([[*keys, key], _plain(value)])
    return changes


def _plain(value: Any) -> Any:
    if isinstance(value, dict) and any(isinstance(each, tuple) for each in value.values()):
        return {key: _plain(each) for key, each in value.items()}
    return list(value) if isinstance(value, tuple) else value


def _changed(old: dict[str, Any], changes: Changes) -> dict[str, Any]:
    new = dict(old)
    for (*keys, last), *value in changes:
        item = new
        for key in keys:
            item[key] = dict(item.get(key, {}))
            item = item[key]
        item.update({last: value[0]}) if value else item.pop(last, None)
    return new
