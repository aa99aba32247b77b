"""Coordinate reference systems, given as WKT or as `EPSG:n`. PROJ is loaded only where the text does not suffice."""

import importlib
import json
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np


def is_geographic(crs: str) -> bool:
    """Whether the coordinates are longitude and latitude, about the true pole."""
    return crs == "EPSG:4326" or (crs.startswith("GEOG") and "DERIVINGCONVERSION" not in crs)


def metres_per_unit(crs: str) -> float | None:
    """Return the length of a projected system's unit, or None for any other system."""
    if re.fullmatch(r"EPSG:32[67]\d\d", crs):
        return 1.0
    horizontal = re.split(r"VERT_?CS|VERTCRS|TARGETCRS", crs)[0]
    units = re.findall(r'\b(?:LENGTH)?UNIT\["[^"]*", ?(\d+\.?\d*(?:[eE][-+]?\d+)?)', horizontal)
    return float(units[-1]) if units and re.search(r"PROJC(S|RS)\[", horizontal) else None


@lru_cache
def same_crs(first: str, second: str) -> bool:
    """Whether two descriptions give every coordinate pair the same place, whatever their names and axis order."""
    if first == second:
        return True
    systems = [_parsed(crs) for crs in (first, second)]
    if None in systems:
        return False
    one, other = systems
    code = one.to_epsg()
    return bool(one.equals(other, ignore_axis_order=True) or (code is not None and code == other.to_epsg()))


def from_grid_mapping(attributes: Mapping[str, Any]) -> str | None:
    """Return the WKT of a CF grid mapping, or None if PROJ is absent or does not know the projection."""
    if stated := attributes.get("crs_wkt") or attributes.get("spatial_ref"):
        return str(stated)
    if "grid_mapping_name" not in attributes or _pyproj() is None:
        return None
    return _built(json.dumps({name: np.asarray(value).tolist() for name, value in attributes.items()}, default=str))


@lru_cache  # PROJ takes long to search for a datum, and every file of a series asks the same
def _built(parameters: str) -> str | None:
    try:
        return str(_pyproj().CRS.from_cf(json.loads(parameters)).to_wkt())
    except (_pyproj().exceptions.CRSError, KeyError, ValueError, TypeError):
        return None


def to_grid_mapping(crs: str) -> dict[str, Any]:
    """Return the attributes of a CF grid mapping: its parameters, and the WKT under CF's name and GDAL's."""
    system = _parsed(crs)
    wkt = crs if system is None or "[" in crs else system.to_wkt()
    return (system.to_cf() if system else {}) | {"crs_wkt": wkt, "spatial_ref": wkt}


def _parsed(crs: str) -> Any:
    if (pyproj := _pyproj()) is None:
        return None
    try:
        return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        return None


def _pyproj() -> Any:
    try:
        return importlib.import_module("pyproj")
    except ImportError:
        return None
