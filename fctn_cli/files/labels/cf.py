"""Coordinate variables and grid mappings of the CF conventions, for NetCDF, HDF5 and Zarr alike.

Reference: NetCDF Climate and Forecast (CF) Metadata Conventions, chapters 4 and 5 and appendix F.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import DATE_UNITS, LONGITUDE_UNITS, ROUNDING, Axis
from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.axes import UNKNOWN, is_wavelengths
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates, maps
from fctn_cli.files.labels.coordinates import LATITUDE_UNITS, implied
from fctn_cli.files.labels.units import metres, seconds
from fctn_cli.files.metadata import stated

_AXIS_ROLES = {"X": "column", "Y": "row", "Z": "depth", "T": "time"}
_ANGLES = dict.fromkeys(("lon", "long", "longitude"), "longitude") | dict.fromkeys(("lat", "latitude"), "latitude")
_NAMES = {"row": "y", "column": "x"}


class Variable(NamedTuple):
    """A small variable that describes the cube, with its values as stored."""

    values: Array
    attributes: Mapping[str, Any]
    dimensions: tuple[str, ...] = ()


def _text(attributes: Mapping[str, Any], name: str) -> str:
    return attrs.text_of(attributes.get(name, "")).strip()


def role(attributes: Mapping[str, Any]) -> str:
    """Return the role that a coordinate variable's attributes give its axis, or UNKNOWN."""
    units, standard = _text(attributes, "units"), _text(attributes, "standard_name")
    if _degrees(units) == LATITUDE_UNITS or standard.endswith(("latitude", "y_coordinate")):
        return "row"
    if _degrees(units) == LONGITUDE_UNITS or standard.endswith(("longitude", "x_coordinate")):
        return "column"
    if " since " in units:
        return "time"
    return _AXIS_ROLES.get(_text(attributes, "axis").upper(), "depth" if "positive" in attributes else UNKNOWN)


def _degrees(units: str) -> str | None:
    match = re.fullmatch(r"degrees?[_ ]?(?:(north|n)|east|e)", units, re.IGNORECASE)
    return match and (LATITUDE_UNITS if match[1] else LONGITUDE_UNITS)


def axis_of(variable: Variable | None, name: str = "other") -> Axis:
    """Return a coordinate variable as an axis with the role `name`: unpacked, and with times as dates."""
    if variable is None:
        return Axis(name)
    values, attributes = np.ravel(variable.values), variable.attributes
    if values.dtype.kind in "SUO":
        days = dates.parse_all(map(attrs.text_of, values))
        return Axis(name, tuple(days), DATE_UNITS) if days else Axis(name)
    if values.dtype.kind not in "iuf":
        return Axis(name)
    packing = attrs.with_cf(Header("", values.shape, (), values.dtype), attributes)
    values = replace(packing, valid_range=(None, None)).decode(values)
    if not np.isfinite(values).all():
        return Axis(name)
    units, standard = _text(attributes, "units"), _text(attributes, "standard_name")
    if (elapsed := dates.from_cf(values, units, _text(attributes, "calendar"))) is not None:
        values, units = elapsed, DATE_UNITS
    elif not dates.has_dates(_text(attributes, "calendar")):
        units = units.partition(" since ")[0]
    elif units.lower() in ("", "degree", "degrees"):
        named = _ANGLES.get("".join(variable.dimensions).lower(), "")
        standard = standard or ("" if named == "latitude" and np.abs(values).max(initial=0) > 90 else named)
        units = {"longitude": LONGITUDE_UNITS, "latitude": LATITUDE_UNITS}.get(standard, units)
    return Axis(name, tuple(map(float, values.tolist())), _degrees(units) or units or None)


def labelled(
    header: Header,
    coordinates: Sequence[Variable | None],
    grid_mapping: Mapping[str, Any] | None = None,
    scalars: Sequence[Variable] = (),
) -> Header:
    """Return `header` with a variable's coordinates, one or None for each axis, and the metadata that they amount to.

    `scalars` are its scalar coordinate variables, of which one may be the date.
    """
    axes = [axis_of(variable, name) for variable, name in zip(coordinates, header.axes, strict=True)]
    header = replace(
        header, coordinates=tuple(axis.coordinates for axis in axes), coordinate_units=tuple(a.units for a in axes)
    )
    found = {axis.role: axis for axis, kept in zip(axes, header.coordinates, strict=True) if kept}
    metadata: dict[str, Any] = dict(header.metadata)
    if "row" in found and "column" in found:
        metadata.pop("geotransform", None)  # an attribute outlives the cutting of a part, and coordinates do not
    row = coordinates[header.axes.index("row")] if "row" in found else None
    declared = row is not None and (role(row.attributes) == "row" or _text(row.attributes, "units").startswith("deg"))
    metadata |= _map(found, grid_mapping or ({"crs_wkt": metadata["crs"]} if "crs" in metadata else {}), declared)
    if "geotransform" not in metadata:
        steps = {name: (step_of(axis), axis.units) for name, axis in found.items()}
        sized = {name: [abs(step), units] for name, (step, units) in steps.items() if step and _is_size(name, units)}
        metadata["spacing"] = metadata.get("spacing", {}) | (sized if {"row", "column"} <= set(sized) else {})
    names = coordinates[header.axes.index("band")] if "band" in header.axes else None
    if "band" in found and (found["band"].units or (names and any(map(is_wavelengths, names.dimensions)))):
        metadata |= {"wavelengths": list(found["band"].coordinates or ()), "wavelength_units": found["band"].units}
    if names is not None and np.asarray(names.values).dtype.kind in "SUO" and "band" not in found:
        metadata["band_names"] = list(map(attrs.text_of, np.ravel(names.values)))
    for variable in filter(None, (*scalars, *coordinates)):
        if np.size(variable.values) and (axis := axis_of(variable)).coordinates and axis.units == DATE_UNITS:
            metadata["calendar"] = calendar = dates.calendar_named(_text(variable.attributes, "calendar"))
            if np.ndim(variable.values) == 0 and _text(variable.attributes, "standard_name") in ("", "time"):
                metadata["date"] = dates.text(axis.coordinates[0], calendar)
    for attributes in (metadata.get("attributes", {}), metadata.get("file_attributes", {})):
        calendar = metadata.get("calendar") or dates.calendar_named(attributes.get("calendar"))
        day = dates.parse(str(attributes.get("time_coverage_start")), calendar)
        if "date" not in metadata and day is not None:
            metadata |= {"date": dates.text(day, calendar), "calendar": calendar}
    return replace(header, metadata=stated(**metadata))


def _is_size(name: str, units: str | None) -> bool:
    return bool(seconds(units) if name == "time" else name in ("row", "column", "depth") and metres(units))


def step_of(axis: Axis) -> float | None:
    """Return the spacing of coordinates that are even, but for rounding."""
    centres = np.array(axis.coordinates or ())
    if centres.size < 2:
        return None
    step = float(centres[-1] - centres[0]) / (centres.size - 1)
    single = float(np.spacing(np.float32(np.abs(centres).max())))  # of a fine grid in float32, this is much of a step
    strays = np.abs(centres - centres[0] - step * np.arange(centres.size)).max()
    return step if strays < min(max(ROUNDING * abs(step), single), abs(step) / 4) else None


def _map(axes: Mapping[str, Axis], mapping: Mapping[str, Any], declared: bool) -> dict[str, Any]:
    """Return the CRS, and the geotransform in its units. `declared` says that the rows call themselves a map's y."""
    row, column = axes.get("row", Axis()), axes.get("column", Axis())
    mapping = {name: attrs.text_of(value) if isinstance(value, bytes) else value for name, value in mapping.items()}
    size = metres(row.units)
    if mapping.get("grid_mapping_name") == "geostationary" and (row.units or "").startswith("rad"):
        size = next(iter(attrs.numbers_of(mapping.get("perspective_point_height"))), None)  # from scan angles
    elif size:  # CF gives these in the coordinates' units, and PROJ takes metres
        for name in {"false_easting", "false_northing"}.intersection(mapping):
            mapping[name] = [*attrs.numbers_of(mapping[name]), 0][0] * size
    crs = maps.from_grid_mapping(mapping) or ("EPSG:4326" if row.units == LATITUDE_UNITS else None)
    if crs and row.units == LATITUDE_UNITS and maps.metres_per_unit(crs):
        crs = "EPSG:4326"  # a mapping left over from before the data was regridded
    found: dict[str, Any] = {"crs": crs} if crs else {}
    if crs is None and mapping.keys() - {"GeoTransform"}:
        found["only_in"] = {"cf": ["the map projection, which pyproj is absent for or does not know"]}
    width, height = step_of(column), step_of(row)
    if row.coordinates and column.coordinates:
        if width and height and (crs or (declared and (size or 1) > 0.1) or (size or 0) > 0.1):
            unit = maps.metres_per_unit(crs or "")
            corner = [column.coordinates[0] - width / 2, width, 0.0, row.coordinates[0] - height / 2, 0.0, height]
            found["geotransform"] = [number * (size / unit if size and unit else 1) for number in corner]
    elif len(numbers := attrs.numbers_of(_text(mapping, "GeoTransform").split())) == 6 and np.isfinite(numbers).all():
        found["geotransform"] = numbers
    return found


def invented(header: Header) -> tuple[list[str], dict[str, Variable], dict[str, Any]]:
    """Describe a cube from another format: return its dimensions, the variables beside it, and its own attributes."""
    names: list[str] = []
    for index, meaning in enumerate(header.axes):
        name = _NAMES.get(meaning, meaning)
        names.append(f"{name}_{index}" if name in (*names, header.dataset) else name)
    variables = {
        name: variable._replace(dimensions=(name,))
        for index, name in enumerate(names)
        if (variable := variable_of(header, index)) is not None
    }
    if "band" in names and "band" not in variables:
        labels = header.metadata.get("band_names", ())
        if len(labels) == header.shape[names.index("band")]:
            variables["band"] = Variable(np.array(labels), {}, ("band",))
    attributes = attrs.shared_attributes(header)
    if crs := header.metadata.get("crs"):
        mapping, transform = maps.to_grid_mapping(crs), header.metadata.get("geotransform")
        if transform and (transform[2] or transform[4]):  # a rotated grid has no coordinates, and GDAL reads this
            mapping["GeoTransform"] = " ".join(map(str, transform))
        variables["crs"], attributes["grid_mapping"] = Variable(np.zeros((), np.int32), mapping), "crs"
    return names, variables, attributes


def variable_of(header: Header, index: int) -> Variable | None:
    """Return the coordinate variable for one of the file's axes, if it has coordinates."""
    axis, metadata = header.axis(index), header.metadata
    if axis.coordinates is None:
        return None
    if axis.role in _NAMES and "geotransform" in metadata:  # the grid mapping is written in the CRS's own units
        mapped = implied(axis.role, header.shape[index], metadata)
        axis = mapped if mapped.units not in (None, axis.units) else axis
    values = np.array(axis.coordinates)
    letter = next((letter for letter, name in _AXIS_ROLES.items() if name == axis.role), None)
    attributes = {"units": axis.units, "axis": letter}
    if axis.units == DATE_UNITS:
        attributes |= {"standard_name": "time", "calendar": metadata.get("calendar", "proleptic_gregorian")}
        if (values % 1).any():  # fractions of a day would be decoded a little off
            values, attributes["units"] = np.round(values * dates.DAY_SECONDS, 6), "seconds since 1970-01-01"
    elif axis.units in (LATITUDE_UNITS, LONGITUDE_UNITS):
        attributes["standard_name"] = "latitude" if axis.units == LATITUDE_UNITS else "longitude"
    elif axis.role in _NAMES and "geotransform" in metadata:
        attributes["standard_name"] = f"projection_{_NAMES[axis.role]}_coordinate"
    elif axis.role == "band" and "wavelengths" in metadata:
        attributes["long_name"] = "wavelength"
    return Variable(values, {name: value for name, value in attributes.items() if value is not None})
