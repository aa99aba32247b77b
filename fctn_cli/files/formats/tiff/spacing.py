"""The voxel size and time step of OME and ImageJ files, as the shared `spacing` metadata."""

import math
import re
from typing import Any
from xml.etree import ElementTree

from fctn_cli.files.access.attributes import numbers_of
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates
from fctn_cli.files.labels.units import metres, seconds

_OME_STEPS = {"column": "PhysicalSizeX", "row": "PhysicalSizeY", "depth": "PhysicalSizeZ", "time": "TimeIncrement"}
_OME_PLANES = {"depth": ("TheZ", "PositionZ"), "time": ("TheT", "DeltaT")}


def read(details: dict[str, Any]) -> dict[str, Any]:
    """Return `spacing` and `date`, from what `metadata.read` found."""
    steps: dict[str, tuple[Any, str | None]] = {}
    date = None
    if "ome" in details:
        image = ElementTree.fromstring(details["ome"]).find("{*}Image")
        pixels = {} if image is None or (found := image.find("{*}Pixels")) is None else found.attrib
        steps = {role: (pixels.get(name), _ome_unit(pixels, name, role)) for role, name in _OME_STEPS.items()}
        date = None if image is None else dates.parse(image.findtext("{*}AcquisitionDate", ""))
    elif fields := details.get("imagej"):
        fields = {
            key: re.sub(r"\\u([\da-fA-F]{4})", lambda code: chr(int(code[1], 16)), v) for key, v in fields.items()
        }
        steps["time"] = (fields.get("finterval"), fields.get("tunit", "s"))
        if metres(unit := fields.get("unit")):
            sides = [across / pixels for pixels, across in details.get("resolution", [(1, 1), (1, 1)])]
            steps |= {"column": (sides[0], unit), "row": (sides[1], fields.get("yunit", unit))}
            steps["depth"] = (fields.get("spacing", 1), fields.get("zunit", unit))
    sizes: dict[str, list[Any]] = {role: [*numbers_of(step), unit] for role, (step, unit) in steps.items()}
    spacing = {role: size for role, size in sizes.items() if len(size) == 2 and 0 < size[0] < math.inf}
    return {"spacing": spacing, "date": None if date is None else dates.text(date)}


def _ome_unit(attributes: dict[str, str], name: str, role: str) -> str:
    return attributes.get(f"{name}Unit", "s" if role == "time" else "µm")


def with_planes(header: Header) -> Header:
    """Return `header` with the depths and times that OME records for each plane, which need not be even."""
    if "ome" not in header.metadata["tiff"]:
        return header
    planes = [plane.attrib for plane in ElementTree.fromstring(header.metadata["tiff"]["ome"]).findall(".//{*}Plane")]
    for role, (counter, name) in _OME_PLANES.items():
        stated = {plane.get(counter): plane for plane in reversed(planes) if name in plane}
        if role in header.axes and stated:
            axis = header.axes.index(role)
            values = numbers_of([stated.get(str(index), {}).get(name, "") for index in range(header.shape[axis])])
            if len(set(values)) == header.shape[axis]:
                header = header.with_axis(axis, values, _ome_unit(stated["0"], name, role))
    return header


def _steps(header: Header) -> dict[str, float]:
    """Return the steps whose units are known, in micrometres and seconds."""
    return {
        role: float(f"{step * size:.12g}")
        for role, (step, unit) in header.metadata.get("spacing", {}).items()
        if role in _OME_STEPS and (size := seconds(unit) if role == "time" else (metres(unit) or 0) * 1e6)
    }


def is_known(header: Header) -> bool:
    return bool(_steps(header))


def for_ome(header: Header) -> dict[str, Any]:
    """Return tifffile's OME metadata. Micrometres and seconds are OME's default units."""
    fields: dict[str, Any] = {_OME_STEPS[role]: step for role, step in _steps(header).items()}
    if header.date is not None and header.calendar is None:
        fields["AcquisitionDate"] = f"{dates.text(header.date)}T00:00:00"[:19]
    return fields


def for_imagej(header: Header) -> dict[str, Any]:
    """Return the details that make a stack an ImageJ file with this voxel size."""
    steps = _steps(header)
    fields = {"hyperstack": "true", "spacing": steps.get("depth"), "finterval": steps.get("time")}
    details: dict[str, Any] = {}
    if "row" in steps and "column" in steps:
        fields["unit"] = "um"
        details = {"resolution": [_pixels_per_unit(steps[role]) for role in ("column", "row")], "resolution_unit": 1}
    return details | {"imagej": {name: str(value) for name, value in fields.items() if value is not None}}


def _pixels_per_unit(step: float) -> list[int]:
    """Return 1 / step as TIFF's ratio of two 32-bit integers."""
    whole = 10 ** (9 - max(0, math.ceil(math.log10(step))))
    return [whole, max(1, round(step * whole))]
