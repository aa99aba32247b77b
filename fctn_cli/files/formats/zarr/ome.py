"""OME-Zarr (NGFF 0.1 to 0.5): an image's axes, voxel size and pyramid of resolutions.

Reference: Moore et al., OME-NGFF, Nature Methods 18, 1496 (2021), and https://ngff.openmicroscopy.org.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fctn_cli.cube import DATE_UNITS, Axis
from fctn_cli.files.access.regions import blocks
from fctn_cli.files.axes import role_named
from fctn_cli.files.formats.zarr.nodes import Node
from fctn_cli.files.header import Header
from fctn_cli.files.labels.units import metres, seconds

AXES = {"time": "t", "colour": "c", "band": "c", "depth": "z", "row": "y", "column": "x"}  # in the order of the spec
_TYPES = {"t": "time", "c": "channel"}  # the others are space
_LENGTHS = ("angstrom", "picometer", "nanometer", "micrometer", "millimeter", "centimeter", "meter", "kilometer")
_TIMES = ("nanosecond", "microsecond", "millisecond", "second", "minute", "hour", "day")


class Image(NamedTuple):
    """One entry of a group's `multiscales`."""

    group: str
    levels: list[str]  # the arrays' names in the store, finest first
    multiscale: dict[str, Any]
    attributes: dict[str, Any]  # all of the group's that are OME's


def images_of(nodes: Iterable[Node]) -> dict[str, Image]:
    """Return the image that each array is a level of."""
    images: dict[str, Image] = {}
    for node in nodes:
        attributes = node.attributes.get("ome", node.attributes)
        multiscales = attributes.get("multiscales") if isinstance(attributes, dict) else None
        for multiscale in multiscales if isinstance(multiscales, list) else ():
            if levels := [node.child_name(dataset["path"]) for dataset in multiscale.get("datasets", ())]:
                images |= dict.fromkeys(levels, Image(node.name, levels, multiscale, attributes))
    return images


def labelled(header: Header, image: Image, level: str) -> Header:
    """Return `header` with the roles, coordinates and channel names of one level."""
    ndim = len(header.shape)
    axes = [{"name": a} if isinstance(a, str) else a for a in image.multiscale.get("axes", "tczyx"[-ndim:])]
    if len(axes) != ndim:
        return header
    roles = [_role(axis) for axis in axes]
    step, start = np.ones(ndim), np.zeros(ndim)
    for owner in (image.multiscale["datasets"][image.levels.index(level)], image.multiscale):
        for transform in owner.get("coordinateTransformations") or ():
            factor = np.array(transform.get("scale", 1.0))
            step, start = step * factor, start * factor + np.array(transform.get("translation", 0.0))
    header, spacing = replace(header, axes=tuple(roles)), {}
    for index, (role, axis) in enumerate(zip(roles, axes, strict=True)):
        if role in ("row", "column", "depth", "time") and (axis.get("unit") or step[index] != 1 or start[index]):
            spacing[role] = [abs(float(step[index])), axis.get("unit")]
            positions = start[index] + step[index] * np.arange(header.shape[index])
            header = header.with_axis(index, positions.tolist(), axis.get("unit"))
    names = [str(channel.get("label", "")) for channel in image.attributes.get("omero", {}).get("channels", ())]
    return header.with_metadata(
        spacing=spacing,
        band_names=names
        if any(names) and "band" in roles and len(names) == header.shape[roles.index("band")]
        else None,
        classes="OME's image-label" if "image-label" in image.attributes else None,
    )


def _role(axis: dict[str, Any]) -> str:
    if axis.get("type") == "channel" or axis["name"] == "c":
        return "band"
    return "time" if axis.get("type") == "time" else role_named(axis["name"])


def attributes_for(header: Header, version: int, omero: dict[str, Any] | None) -> dict[str, Any]:
    """Return the attributes of a group whose array "0" is the image's only level."""
    axes, steps, starts = [], [], []
    for index, role in enumerate(header.axes):
        name = AXES[role]
        step, start, unit = _placed(header.axis(index), header) if name != "c" else (1.0, 0.0, None)
        axes.append({"name": name, "type": _TYPES.get(name, "space")} | ({"unit": unit} if unit else {}))
        steps.append(step)
        starts.append(start)
    transforms = [{"type": "scale", "scale": steps}, {"type": "translation", "translation": starts}]
    multiscale = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": transforms}]}
    shown = {"omero": omero} if omero else {}
    if version == 2:
        return {"multiscales": [multiscale | {"version": "0.4"}], **shown}
    return {"ome": {"version": "0.5", "multiscales": [multiscale], **shown}}


def _placed(axis: Axis, header: Header) -> tuple[float, float, str | None]:
    """Return an axis's step, its first coordinate, and their unit as OME spells it."""
    step, units = header.metadata.get("spacing", {}).get(axis.role, (1.0, None))
    start = axis.coordinates[0] if axis.coordinates and axis.units == units != DATE_UNITS else 0.0
    size, names = (seconds, _TIMES) if axis.role == "time" else (metres, _LENGTHS)
    return step, start, next((name for name in names if size(name) == size(units)), None)


def downsample(finer: Any, coarser: Any) -> None:
    """Fill one level of a pyramid with the means over blocks of the level before it."""
    edges = []
    for long, short in zip(finer.shape, coarser.shape, strict=True):
        factor = max(round(long / short), 1)  # levels are cut or padded to a whole factor, where there is one
        step = factor if abs(long - factor * short) < factor else long / short
        edges.append(np.minimum(np.arange(short + 1) * step, long).astype(int))
    for region in blocks(coarser.shape, range(coarser.ndim), coarser.shards or coarser.chunks):
        cuts = [edge[part.start : part.stop + 1] for edge, part in zip(edges, region, strict=True)]
        values = np.asarray(finer[tuple(slice(cut[0], cut[-1]) for cut in cuts)])
        for axis, cut in enumerate(cuts):
            if values.shape[axis] != len(cut) - 1:
                counts = np.diff(cut).reshape(-1, *(1,) * (values.ndim - axis - 1))
                values = np.add.reduceat(values, cut[:-1] - cut[0], axis, np.float64) / counts
        coarser[region] = (values if coarser.dtype.kind == "f" else np.rint(values)).astype(coarser.dtype)
