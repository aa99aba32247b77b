"""The grid and the date in the texts with which HDF-EOS files describe themselves."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fctn_cli.files.access.attributes import numbers_of
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates, maps


def labelled(header: Header, attributes: Mapping[str, Any]) -> Header:
    """Return `header` with what the file's attributes StructMetadata and CoreMetadata say of its dataset."""
    structure, core = (
        "".join(str(attributes[key]) for key in sorted(attributes) if key.lower().startswith(name))
        for name in ("structmetadata", "coremetadata")
    )
    if (day := _date(core)) is not None:
        header = header.with_metadata(date=dates.text(day))
    name = str(header.dataset).rpartition("/")[2]
    for grid in re.findall(r"(?<!END_)GROUP=GRID_\d+\s(.*?)END_GROUP=GRID_\d+", structure, re.DOTALL):
        own = re.findall(r"GRIDS/(.*?)/", str(header.dataset))  # HDF-EOS5 has a group for each grid
        if own and f'GridName="{own[0]}"' not in grid:
            continue
        if field := re.search(rf'DataFieldName="{re.escape(name)}".*?DimList=\((.*?)\)', grid, re.DOTALL):
            return _on_grid(header, dict(re.findall(r"(\w+)=(.*)", grid)), re.findall(r'"(.*?)"', field[1]))
    return header


def _date(core: str) -> float | None:
    def value(name: str) -> str:
        match = re.search(rf'OBJECT\s*=\s*{name}\s(?:(?!END_OBJECT).)*?VALUE\s*=\s*"(.*?)"', core, re.DOTALL)
        return match[1] if match else ""

    return dates.parse(f"{value('RANGEBEGINNINGDATE')} {value('RANGEBEGINNINGTIME')}")


def _on_grid(header: Header, fields: dict[str, str], dimensions: list[str]) -> Header:
    def numbers(name: str) -> list[float]:
        return numbers_of(fields.get(name, "").strip().strip("()").split(","))

    corners = [*numbers("UpperLeftPointMtrs"), *numbers("LowerRightMtrs")]
    if len(corners) != 4 or len(dimensions) != len(header.shape) or not {"XDim", "YDim"} <= set(dimensions):
        return header
    kind = fields.get("Projection", "").strip().rpartition("GCTP_")[2]
    left, top, right, bottom = map(_degrees, corners) if kind == "GEO" else corners
    columns, rows = (header.shape[dimensions.index(name)] for name in ("XDim", "YDim"))
    roles = [
        {"XDim": "column", "YDim": "row"}.get(name, role) for name, role in zip(dimensions, header.axes, strict=True)
    ]
    crs = _crs(kind, [*numbers("ProjParams"), *[0.0] * 8], int((*numbers("ZoneCode"), 0)[0]))
    return replace(header, axes=tuple(roles)).with_metadata(
        geotransform=[left, (right - left) / columns, 0.0, top, 0.0, (bottom - top) / rows],
        crs=crs,
        only_in=None if crs else {"eos": [f"the map projection, {kind}, which fctn does not translate"]},
    )


def _degrees(packed: float) -> float:
    """GCTP writes an angle as DDDMMMSSS.SS. Some products give plain degrees, which are too small for that."""
    if abs(packed) <= 360:
        return packed
    degrees, rest = divmod(abs(packed), 1e6)
    return math.copysign(degrees + rest // 1e3 / 60 + rest % 1e3 / 3600, packed)


def _crs(kind: str, parameters: list[float], zone: int) -> str | None:
    """GCTP's parameters are the radius, and from the fifth on the origin and the false easting and northing."""
    if kind == "GEO":
        return "EPSG:4326"
    if kind == "UTM" and 0 < abs(zone) <= 60:
        return f"EPSG:{(32600 if zone > 0 else 32700) + abs(zone)}"
    radius, minor, _, _, longitude, latitude, east, north = parameters[:8]
    origins: dict[str, dict[str, Any]] = {
        "SNSOID": {"grid_mapping_name": "sinusoidal"},
        "LAMAZ": {
            "grid_mapping_name": "lambert_azimuthal_equal_area",
            "latitude_of_projection_origin": _degrees(latitude),
        },
    }
    if kind not in origins or radius <= 0 or minor:
        return None
    shared = {
        "earth_radius": radius,
        "longitude_of_projection_origin": _degrees(longitude),
        "false_easting": east,
        "false_northing": north,
    }
    return maps.from_grid_mapping(origins[kind] | shared)
