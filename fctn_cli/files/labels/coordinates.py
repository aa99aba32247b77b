"""The coordinates that a header's metadata implies, and the short form in which the others are stored."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import LONGITUDE_UNITS, Axis
from fctn_cli.files.labels import maps
from fctn_cli.files.metadata import Metadata

LATITUDE_UNITS = "degrees_north"
_EXACT = 1e-14  # a relative difference that only rounding explains

Path = tuple[str | int, ...]  # the keys that lead to an item of the metadata


def implied(role: str, length: int, metadata: Metadata) -> Axis:
    """Return an axis as the geotransform, wavelengths, voxel size or frame rate describe it."""
    transform, index = metadata.get("geotransform"), np.arange(length)
    if role in ("row", "column") and transform and not transform[2] and not transform[4]:
        edge, step = (transform[3], transform[5]) if role == "row" else transform[:2]
        return Axis(role, tuple((edge + step * (index + 0.5)).tolist()), _map_units(role, metadata.get("crs", "")))
    if role in ("band", "colour") and len(metadata.get("wavelengths", ())) == length:
        return Axis(role, tuple(map(float, metadata["wavelengths"])), metadata.get("wavelength_units"))
    if role in metadata.get("spacing", {}):
        step, units = metadata["spacing"][role]
        return Axis(role, tuple((float(step) * index).tolist()), units)
    if role == "time" and "frame_rate" in metadata:
        return Axis(role, tuple((index / metadata["frame_rate"]).tolist()), "s")
    return Axis(role)


def _map_units(role: str, crs: str) -> str | None:
    if maps.is_geographic(crs):
        return LATITUDE_UNITS if role == "row" else LONGITUDE_UNITS
    size = maps.metres_per_unit(crs)
    return None if size is None else "m" if size == 1 else f"{size!r} m"


def shortened(coordinates: Sequence[float], metadata: Mapping[str, Any]) -> Any:
    """Return coordinates for JSON, as start + step × v if they can be, and otherwise as a list.

    v counts from 0, or is the list of numbers in the metadata that the keys under `of` lead to.
    """
    values = np.array(coordinates)
    for path in ((), *_lists(metadata, len(values))) if len(values) > 3 else ():
        basis = _basis(path, len(values), metadata)
        span = basis[-1] - basis[0]
        step = 1.0 if span in (0, values[-1] - values[0]) else float((values[-1] - values[0]) / span)
        start = float(values[0] - step * basis[0])
        if np.abs(start + step * basis - values).max() <= _EXACT * np.abs(values).max():
            return {"start": start, "step": step} | ({"of": path} if path else {})
    return list(coordinates)


def lengthened(record: Any, length: int, metadata: Mapping[str, Any]) -> Any:
    """Read back what `shortened` wrote."""
    if not isinstance(record, dict):
        return record
    return record["start"] + record["step"] * _basis(record.get("of", ()), length, metadata)


def _lists(item: Any, length: int, path: Path = ()) -> Iterator[Path]:
    listed = isinstance(item, list) and len(item) == length and all(type(each) in (int, float) for each in item)
    if listed or (isinstance(item, dict) and item.get("shape") == [length] and "base64" in item):
        yield path
    elif isinstance(item, dict | list):
        for key, child in item.items() if isinstance(item, dict) else enumerate(item):
            yield from _lists(child, length, (*path, key))


def _basis(path: Path, length: int, metadata: Mapping[str, Any]) -> Array:
    item: Any = reduce(getitem, path, metadata) if path else np.arange(length)  # type: ignore[arg-type]
    if isinstance(item, dict):
        item = np.frombuffer(base64.b64decode(item["base64"]), np.dtype(item["dtype"]).newbyteorder("<"))
    return np.asarray(item, np.float64)
