"""Coordinate reference systems, given as WKT or as `EPSG:n`. PROJ is loaded at the first use."""

import importlib
import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np


class Horizontal(NamedTuple):
    """What the coordinates of a system's map are. Both are unset for a local or rotated system, or an unknown one."""

    geographic: bool = False
    metres_per_unit: float | None = None


@lru_cache
def _horizontal(crs: str) -> Horizontal:
    if (system := _parsed(crs)) is not None:
        while system.is_bound or system.is_compound:  # it comes with a datum shift, or with heights
            system = system.source_crs if system.is_bound else system.sub_crs_list[0]
        unit = system.axis_info[0].unit_conversion_factor if system.is_projected else None
        return Horizontal(system.is_geographic and not system.is_derived, unit)
    if (system := _parsed_by_gdal(crs)) is not None:
        unit = system.linear_units_factor[1] if system.is_projected else None
        return Horizontal(system.is_geographic and system.to_dict().get("proj") == "longlat", unit)
    return Horizontal(crs == "EPSG:4326")


def is_geographic(crs: str) -> bool:
    """Whether the coordinates are longitude and latitude, about the true pole."""
    return _horizontal(crs).geographic


def metres_per_unit(crs: str) -> float | None:
    """Return the length of a projected system's unit, or None for any other system."""
    return _horizontal(crs).metres_per_unit


@lru_cache
def same_crs(first: str, second: str) -> bool:
    """Whether two descriptions give every coordinate pair the same place, whatever their names and axis order."""
    if first == second:
        return True
    one, other = (_parsed(crs) or _parsed_by_gdal(crs) for crs in (first, second))
    if one is None or other is None:
        return False
    if one.equals(other, ignore_axis_order=True) if _pyproj() else one == other:
        return True
    if (code := one.to_epsg()) != other.to_epsg():
        return False
    with warnings.catch_warnings(action="ignore"):  # that PROJ's parameters say less than WKT, which here is the point
        return code is not None or bool((parameters := one.to_dict()) and parameters == other.to_dict())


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


def _parsed_by_gdal(crs: str) -> Any:
    """Without pyproj, take the PROJ that rasterio brings."""
    if crs and _pyproj() is None:
        with suppress(ImportError, ValueError):
            import rasterio

            with rasterio.Env():  # or else GDAL prints its complaints
                return rasterio.CRS.from_epsg(crs[5:]) if crs.startswith("EPSG:") else rasterio.CRS.from_wkt(crs)
    return None


def _parsed(crs: str) -> Any:
    if not crs or (pyproj := _pyproj()) is None:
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
