"""A folder or glob of files, read as one cube of time × [band ×] [slice ×] the axes of each file."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.cube import DATE_UNITS
from fctn_cli.files.access.reading import Stored
from fctn_cli.files.access.regions import Sliceable, extent
from fctn_cli.files.aligning.inputs import aligned_members
from fctn_cli.files.axes import parse_axes
from fctn_cli.files.header import Header
from fctn_cli.files.lineup import PLANE
from fctn_cli.files.metadata import GAINS, PER_BAND, Metadata, stated
from fctn_cli.files.stacks import alike, layout, names
from fctn_cli.files.stacks.finest import on_finest_grid
from fctn_cli.files.stacks.layout import Place
from fctn_cli.files.stacks.members import Member, members_of
from fctn_cli.files.stacks.order import Order, arrange
from fctn_cli.files.stacks.request import StackRequest
from fctn_cli.files.stacks.spool import Layer, Members


def stacked(request: StackRequest) -> Stored:
    members = members_of(request)
    if len(members) == 1 and members[0].spans_files:
        request.notes.append(f"The {len(members[0].files)} files of {request.path.name} are one OME-TIFF image.")
        return request.resources.enter_context(members[0].opened(request.max_bytes))
    if request.quality is None:  # a mask's nodata is one of its codes
        members = alike.with_common_nodata(request, members)
    members = aligned_members(request, on_finest_grid(request, members))
    model = alike.typical(members)
    turns = alike.turns(members, model)
    order = arrange(request, members)
    request.warnings += alike.doubts(members)

    own = alike.picture_axes(model)
    scenes = order.days is not None and model.mapped
    if scenes and request.axes and not order.bands:  # --axes TYXB asks for the bands to stay where the files have them
        scenes = parse_axes(request.axes, 1 + len(own))[1] not in PLANE
    sequence = sorted(range(len(own)), key=lambda index: scenes and model.header.axes[own[index]] != "band")
    places = [
        Place(times, band, member.time_axis, [axes[index] for index in sequence], flips, depth)
        for member, times, (band, depth), (axes, flips) in zip(
            members, order.times, map(order.layer, order.band_of), turns, strict=True
        )
    ]
    members, places = map(list, zip(*sorted(zip(members, places, strict=True), key=_position), strict=True))
    header = _header(members, model, [own[index] for index in sequence], order)

    gains = len({str([member.header.metadata.get(key) for key in GAINS]) for member in members}) > 1
    mixed = gains or len({tuple(layout.storage(member.header)) for member in members}) > 1
    if mixed:
        dtype = np.result_type(*{member.header.value_dtype for member in members}, *[np.float64] * gains)
        header = header.as_float(dtype)
        header = header.with_metadata(band_scales=None, band_offsets=None) if gains else header
        # The fill value tells these floats from those of an error map, which is not packed as its input was.
        header = replace(header, fill=float(np.finfo(dtype).min))
        request.notes.append(f"The files of {request.path.name} differ in scale, offset or nodata: each has its own.")

    stack = Members(request, members, places, header.shape)
    written = [*zip(_result_names(members, order), (member.header for member in members), places, strict=True)]
    written += _absent(stack, written, order)
    header = header.with_metadata(frames=layout.remembered(header, written, gains))
    return Stored(
        header,
        Layer(stack, partial(_physical, gains) if mixed else lambda stored, region: stored.data[region], header.dtype),
        list(dict.fromkeys(file for member in members for file in member.files)),
        max(member.resident_bytes for member in members),
        _presence(stack),
        chunks=stack.chunks(0),
    )


def _position(item: tuple[Member, Place]) -> tuple[int, int, int]:
    return item[1].times[0], item[1].band or 0, item[1].depth or 0


def _header(members: Sequence[Member], model: Member, axes: Sequence[int], order: Order) -> Header:
    header = model.header
    roles = [header.axes[axis] for axis in axes]
    if order.days and "band" not in roles and not order.bands:  # a guess took the bands of a scene for its frames
        roles = ["band" if role == "time" else role for role in roles]
    bands = [(len(order.bands), "band", None, None)] if order.bands else []
    described = [
        (order.length, "time", order.days, DATE_UNITS),
        *bands,
        *([(len(order.depths), "depth", None, None)] if order.depths else []),
        *(
            (header.shape[axis], role, header.coordinates[axis], header.coordinate_units[axis])
            for axis, role in zip(axes, roles, strict=True)
        ),
    ]
    shape, all_roles, coordinates, units = zip(*described, strict=True)
    return replace(
        header,
        format="frames",
        shape=shape,
        axes=all_roles,
        units=header.units if not order.bands or len({each.header.units for each in members}) == 1 else None,
        dataset=header.dataset if len({member.header.dataset for member in members}) == 1 else None,
        coordinates=coordinates,
        coordinate_units=units,
        metadata=_metadata(members, model, order),
    )


def _metadata(members: Sequence[Member], model: Member, order: Order) -> Metadata:
    """Return the model's metadata, without what is true of only some of the members."""

    def common(*keys: str) -> dict[str, Any]:
        items: list[Any] = [member.header.metadata for member in (model, *members)]
        first, *others = (reduce(lambda item, key: item.get(key, {}), keys, each) for each in items)
        return {key: value for key, value in first.items() if all(other.get(key) == value for other in others)}

    metadata: dict[str, Any] = {
        **model.header.metadata,
        **{key: common(key) for key in ("attributes", "file_attributes", "sidecars")},
    }
    agreed = common()
    metadata |= {key: agreed.get(key) for key in ("classes", "band_names")} | {"date": None}
    if "geotiff" in metadata:
        metadata["geotiff"] = metadata["geotiff"] | {"tags": common("geotiff", "tags")}
        if "band_tags" not in common("geotiff"):
            metadata["geotiff"].pop("band_tags", None)
    if model.time_axis is not None and "band" not in model.header.axes:  # the lists ran along its dates
        metadata |= {key: None for key in PER_BAND if key not in GAINS}
    if order.bands:
        own = {names.band_key(member.band or ""): member.header.metadata.get("wavelengths", []) for member in members}
        wavelengths = [own[names.band_key(band)] for band in order.bands]
        single = all(len(each) == 1 for each in wavelengths)
        metadata |= {"band_names": order.bands, "wavelengths": [each[0] for each in wavelengths] if single else None}
        metadata |= {key: metadata[key] * len(order.bands) for key in GAINS if len(metadata.get(key, ())) == 1}
    metadata["alpha"] = any(member.header.metadata.get("alpha") for member in members) or None
    return stated(**metadata)


def _physical(gains: bool, stored: Stored, region: Region) -> Array:
    values = stored.header.decode(np.asarray(stored.data[region]))
    scales, offsets = layout.band_gains(stored.header, region)
    return values * scales + offsets if gains else values


def _presence(stack: Members) -> Sliceable | None:
    """Return what is 0 where a pixel is transparent, and where a date has no file for a band."""

    def opaque(stored: Stored, region: Region) -> Array:
        return np.broadcast_to(stored.alpha is None or stored.alpha[region] != 0, extent(region))

    if any(member.has_alpha for member in stack.members):
        return Layer(stack, opaque, bool)
    present = (stack.slots >= 0).reshape(*stack.slots.shape, *(1 for _ in stack.shape[stack.slots.ndim :]))
    return None if present.all() else np.broadcast_to(present, stack.shape)


def _result_names(members: Sequence[Member], order: Order) -> list[str]:
    """Keep the files' names, with their subfolders if those tell them apart or give their dates."""
    paths = [PurePosixPath(member.name) for member in members]
    own = [path.name for path in paths]
    if len({path.parent for path in paths}) == 1:
        return own
    if not order.days and not order.layers:  # frames from several folders might clash, or sort otherwise
        return names.numbered(len(paths), paths[0].suffix)
    dated = all(names.has_date(path.name) or not names.has_date(str(path)) for path in paths)
    return own if dated and len(set(own)) == len(own) else [str(path) for path in paths]


def _absent(
    stack: Members, written: Sequence[tuple[str, Header, Place]], order: Order
) -> Iterator[tuple[str, Header, Place]]:
    """Describe a file for each band or slice that a scene lacks: its scene's name and tags, and its band's packing."""
    slots, taken = stack.slots.reshape(len(stack.slots), -1).copy(), {name for name, _, _ in written}
    models = slots.max(0)
    for (name, header, place), member in list(zip(written, stack.members, strict=True)):
        for number in np.flatnonzero((slots[place.times] < 0).all(0) & (models >= 0)).tolist():
            slots[place.times, number] = 0
            like, (band, depth), new = stack.members[models[number]], order.layer(number), name
            for old, word in ((member.band, like.band), (member.depth, like.depth)):
                new = str(word).join(new.rsplit(old, 1)) if old else new
            own: dict[str, Any] = {key: like.header.metadata.get(key) for key in (*PER_BAND, "attributes")}
            if "geotiff" in header.metadata:
                own["geotiff"] = {k: v for k, v in header.metadata["geotiff"].items() if k != "band_tags"}
            same = {
                key: getattr(like.header, key) for key in ["scale", "offset", "fill", "valid_range", "units", "dataset"]
            }
            if new not in taken:
                yield new, replace(header, **same).with_metadata(**own), replace(place, band=band, depth=depth)
