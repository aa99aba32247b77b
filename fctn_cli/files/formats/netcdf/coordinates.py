"""A NetCDF variable's coordinates: finding them, carrying them, and laying them out in a new file."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.axes import is_wavelengths, roles_of_labels
from fctn_cli.files.header import Header
from fctn_cli.files.labels import cf


def referenced_by(variable: Any) -> list[str]:
    """Return the names of the variables that describe this one's grid."""
    keys = ("coordinates", "bounds", "climatology", "grid_mapping")
    return [name for key in keys for name in re.findall(r"[^\s:,]+", str(vars(variable).get(key, "")))]


def _find(variable: Any, name: str) -> Any:
    """Return the variable of that name or path in the same group or the nearest above. Wavelengths may lie in any."""
    group, (*folders, last) = variable.group(), name.lstrip("/").split("/")
    while group is not None:
        inner = group
        for folder in folders:
            inner = inner and (inner.parent if folder == ".." else inner.groups.get(folder))
        if inner is not None and last in inner.variables:
            return inner.variables[last]
        group = group.parent
    return _wavelengths(variable).get(name)


def variables_in(group: Any) -> Iterator[Any]:
    yield from group.variables.values()
    for child in group.groups.values():
        yield from variables_in(child)


def _on_its_axes(variable: Any) -> Iterator[Any]:
    """Yield the variables of any group that have no dimensions but this one's."""
    root, own = variable.group(), set(zip(variable.dimensions, variable.shape, strict=True))
    while root.parent is not None:
        root = root.parent
    return (each for each in variables_in(root) if own.issuperset(zip(each.dimensions, each.shape, strict=True)))


def _wavelengths(variable: Any) -> dict[str, Any]:
    """Imaging spectrometers such as EMIT and PACE keep these in a group of their own, and nothing refers to them."""
    return {each.name: each for each in _on_its_axes(variable) if each.ndim == 1 and is_wavelengths(each.name)}


def has_latitudes(variable: Any) -> bool:
    """Whether the file gives each pixel of the variable a place of its own."""
    others = (each for each in _on_its_axes(variable) if each.ndim > 1 and each.name != variable.name)
    return any(cf.role(vars(each)) == "row" for each in others)


def roles(variable: Any) -> tuple[str, ...]:
    others = [_find(variable, name) for name in variable.dimensions]
    by_name = roles_of_labels(variable.dimensions)
    return tuple(cf.role({} if it is None else vars(it)) or role for it, role in zip(others, by_name, strict=True))


def carried(variable: Any) -> dict[str, Any]:
    """Return the coordinates, their bounds and the grid mapping, as plain JSON."""
    records = {}
    names = [*variable.dimensions, *referenced_by(variable), *_wavelengths(variable)]
    for path in names:
        other, name = _find(variable, path), path.rpartition("/")[2]
        if other is None or name == variable.name or name in records or other.size > attrs.MAX_CARRIED:
            continue
        if (values := attrs.to_plain(np.asarray(other[...]))) is not None:
            attributes = attrs.all_to_plain(vars(other))
            records[name] = {"dimensions": list(other.dimensions), "values": values, "attributes": attributes}
            names.extend(referenced_by(other))
    return records


def labelled(header: Header, swath: bool = False) -> Header:
    """Return `header` with what the variables that it carries say about its axes.

    `swath` says that the file has each pixel's latitude, though perhaps not among those variables.
    """
    layout, attributes = header.metadata["netcdf"], header.metadata.get("attributes", {})
    variables = {
        name: cf.Variable(
            np.asarray(attrs.from_plain(record["values"])),
            attrs.all_from_plain(record["attributes"]),
            tuple(record["dimensions"]),
        )
        for name, record in layout["variables"].items()
    }

    spectral = {
        each.dimensions[0]: each for name, each in variables.items() if is_wavelengths(name) and each.values.ndim == 1
    }
    roles = [role or "band" * (name in spectral) for role, name in zip(header.axes, layout["dimensions"], strict=True)]

    def along(dimension: str, role: str) -> cf.Variable | None:
        """The coordinate variable, or else an auxiliary coordinate that has units. Wavelengths come before both."""
        if role == "band" and dimension in spectral:
            return spectral[dimension]._replace(dimensions=("wavelength",))
        found = [(name, each) for name, each in variables.items() if each.dimensions == (dimension,)]
        ranked = sorted(found, key=lambda item: ("units" not in item[1].attributes, item[0] != dimension))
        return next((each for name, each in ranked if name == dimension or "units" in each.attributes), None)

    mapping = variables.get(re.split(r"[\s:]", str(attributes.get("grid_mapping", "")).strip())[0].rpartition("/")[2])
    scalars = [each for each in variables.values() if not each.dimensions]
    coordinates = list(map(along, layout["dimensions"], roles))
    header = cf.labelled(replace(header, axes=tuple(roles)), coordinates, mapping and mapping.attributes, scalars)
    swath |= any(each.values.ndim > 1 and cf.role(each.attributes) == "row" for each in variables.values())
    if swath and "geotransform" not in header.metadata:
        only = {"cf": ["each pixel's latitude and longitude"]}
        header = header.with_metadata(only_in=only)
    return header


def converted_layout(header: Header) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the dimensions and coordinates for a cube that was not one NetCDF variable, and its own attributes.

    A stack of NetCDF files keeps the first one's names and variables, for all that does not vary with time.
    """
    names, variables, attributes = cf.invented(header)
    records = {
        name: {
            "dimensions": list(variable.dimensions),
            "values": attrs.to_plain(variable.values),
            "attributes": attrs.all_to_plain(variable.attributes),
        }
        for name, variable in variables.items()
    }
    if "roles" in (own := header.metadata.get("netcdf", {})):
        spare = [axis for axis in zip(own["roles"], own["shape"], own["dimensions"], strict=True) if axis[0] != "time"]
        reused = set()
        for index, axis in enumerate(zip(header.axes, header.shape, strict=True)):
            if match := next((each for each in spare if each[:2] == axis and each[2] not in reused), None):
                records.pop(names[index], None)
                names[index] = match[2]
                reused.add(match[2])
        for name, record in own["variables"].items():
            dated = "time" in header.axes and " since " in str(record["attributes"].get("units"))
            bounds = len(record["dimensions"]) == 2 and record["dimensions"][0] in reused
            if not dated and name not in set(names) - reused and (bounds or reused.issuperset(record["dimensions"])):
                records[name] = record
        stated = header.metadata.get("attributes", {})
        attributes = {"coordinates": " ".join(n for n in str(stated.get("coordinates")).split() if n in records)}
        if "crs" not in own["variables"]:
            records.pop("crs", None)
    return {"dimensions": names, "unlimited": [], "variables": records}, attributes
