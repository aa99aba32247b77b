"""A NetCDF variable's coordinates: what they say about its axes, and how they map to other formats' metadata."""

import re
from typing import Any

import numpy as np

from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.axes import UNKNOWN, roles_of_labels
from fctn_cli.files.header import Header

SPACING_TOLERANCE = 0.01  # of a step: float32 coordinates of a regular grid are this uneven
_AXIS_ROLES = {"X": "column", "Y": "row", "Z": "depth", "T": "time"}


def referenced_by(variable: Any) -> list[str]:
    """Return the names of the variables that describe this one's grid."""
    keys = ("coordinates", "bounds", "climatology", "grid_mapping")
    return [name for key in keys for name in re.findall(r"[^\s:,]+", str(vars(variable).get(key, "")))]


def _find(variable: Any, name: str) -> Any:
    group = variable.group()
    while group is not None and name not in group.variables:
        group = group.parent
    return None if group is None else group.variables[name]


def roles(variable: Any) -> tuple[str, ...]:
    by_name = roles_of_labels(variable.dimensions)
    found = [_role(_find(variable, name)) or role for name, role in zip(variable.dimensions, by_name, strict=True)]
    return tuple(found)


def _role(coordinate: Any) -> str:
    attributes = {} if coordinate is None else vars(coordinate)
    units, standard = str(attributes.get("units", "")), str(attributes.get("standard_name", ""))
    if re.fullmatch(r"degrees?_?(north|N)", units) or standard.endswith(("latitude", "y_coordinate")):
        return "row"
    if re.fullmatch(r"degrees?_?(east|E)", units) or standard.endswith(("longitude", "x_coordinate")):
        return "column"
    if " since " in units:
        return "time"
    return _AXIS_ROLES.get(str(attributes.get("axis")).upper(), "depth" if "positive" in attributes else UNKNOWN)


def carried(variable: Any) -> dict[str, Any]:
    """Return the coordinates, their bounds and the grid mapping, as plain JSON."""
    records = {}
    names = [*variable.dimensions, *referenced_by(variable)]
    for name in names:
        other = _find(variable, name)
        if other is None or name == variable.name or name in records or other.size > attrs.MAX_CARRIED:
            continue
        if (values := attrs.to_plain(np.asarray(other[...]))) is not None:
            attributes = attrs.all_to_plain(vars(other))
            records[name] = {"dimensions": list(other.dimensions), "values": values, "attributes": attributes}
            names.extend(referenced_by(other))
    return records


def shared_metadata(variable: Any, axes: tuple[str, ...]) -> dict[str, Any]:
    """Return the geotransform, CRS and wavelengths, where the coordinates amount to them."""
    found = {role: _find(variable, name) for role, name in zip(axes, variable.dimensions, strict=True)}
    found = {role: item for role, item in found.items() if item is not None and item.ndim == 1}
    metadata: dict[str, Any] = {}
    columns, rows = (_edge_and_step(found[role]) if role in found else None for role in ("column", "row"))
    if columns and rows:
        mapping = _find(variable, str(vars(variable).get("grid_mapping")))
        attributes = {} if mapping is None else vars(mapping)
        geographic = str(vars(found["row"]).get("units")).lower().startswith(("degrees_n", "degree_n"))
        crs = attributes.get("crs_wkt") or attributes.get("spatial_ref") or ("EPSG:4326" if geographic else None)
        if crs or "units" in vars(found["row"]) or "axis" in vars(found["row"]):  # and so not mere pixel numbers
            metadata = {"geotransform": [*columns, 0.0, rows[0], 0.0, rows[1]], "crs": crs and str(crs)}
    if "band" in found and (units := vars(found["band"]).get("units")):
        wavelengths = attrs.numbers_of(found["band"][:])
        if np.isfinite(wavelengths).all():
            metadata |= {"wavelengths": wavelengths, "wavelength_units": str(units)}
    return metadata


def _edge_and_step(coordinate: Any) -> tuple[float, float] | None:
    centres = np.array(attrs.numbers_of(coordinate[:]), float)
    if centres.size < 2 or not np.isfinite(centres).all() or "scale_factor" in vars(coordinate):
        return None
    step = float(centres[-1] - centres[0]) / (centres.size - 1)
    regular = np.abs(np.diff(centres) - step).max() < SPACING_TOLERANCE * abs(step)
    return (float(centres[0]) - step / 2, step) if regular else None


def invented(header: Header) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return dimensions and coordinates for a cube from another format, and attributes for its own variable."""
    metadata, attributes = header.metadata, attrs.shared_attributes(header)
    names: list[str] = []
    for axis, role in enumerate(header.axes):
        name = {"row": "y", "column": "x"}.get(role, role)
        names.append(f"{name}_{axis}" if name in (*names, header.dataset) else name)
    variables = {}

    def add(name: str, dimensions: list[str], values: Any, **own: Any) -> None:
        described = attrs.all_to_plain({key: value for key, value in own.items() if value is not None})
        variables[name] = {"dimensions": dimensions, "values": attrs.to_plain(values), "attributes": described}

    crs, transform = metadata.get("crs", ""), metadata.get("geotransform")
    if transform and not transform[2] and not transform[4]:
        geographic = crs.startswith(("GEOG", "EPSG:4326"))
        for role, letter, edge, step, standard, units in (
            ("column", "x", transform[0], transform[1], "longitude", "degrees_east"),
            ("row", "y", transform[3], transform[5], "latitude", "degrees_north"),
        ):
            axis = header.axes.index(role)
            add(
                names[axis],
                [names[axis]],
                edge + step * (np.arange(header.shape[axis]) + 0.5),
                axis=letter.upper(),
                standard_name=standard if geographic else f"projection_{letter}_coordinate",
                units=units if geographic else None,
            )
    if crs:
        add("crs", [], np.int32(0), crs_wkt=crs, spatial_ref=crs)
        attributes["grid_mapping"] = "crs"
    if "band" in names and len(metadata.get("wavelengths", ())) == header.shape[names.index("band")]:
        add("band", ["band"], metadata["wavelengths"], long_name="wavelength", units=metadata.get("wavelength_units"))
    return {"dimensions": names, "unlimited": [], "variables": variables}, attributes
