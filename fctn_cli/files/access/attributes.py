"""Attributes as plain JSON, and the CF conventions that HDF5 and NetCDF files use for packing and nodata."""

import base64
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates

_PACKING = ("scale_factor", "add_offset")
_NODATA = ("_FillValue", "missing_value")
_VALIDITY = ("valid_range", "valid_min", "valid_max")
CF_KEYS = (*_PACKING, *_NODATA, *_VALIDITY, "units")

MAX_LISTED = 1 << 12  # a longer array of numbers is kept in base64, which is smaller and faster than a list
MAX_CARRIED = 1 << 22  # a larger coordinate array would outweigh the compressed cube that it describes


def to_base64(data: bytes) -> str:
    return base64.b64encode(data).decode("ascii")


def from_base64(text: str) -> bytes:
    return base64.b64decode(text)


def to_plain(value: Any) -> Any:
    """Return a string as it is and other values as {"dtype", "value"}, or None if JSON cannot hold them."""
    if isinstance(value, str):
        return str(value)
    array = np.asarray(value)
    if array.dtype.kind in "SUO":
        if not all(isinstance(item, str | bytes) for item in array.flat):
            return None
        words = np.array([text_of(item) for item in array.flat], object).reshape(array.shape)
        return {"dtype": "bytes" if array.dtype.kind == "S" else "str", "value": words.tolist()}
    if array.dtype.kind not in "biuf" or array.dtype.itemsize > 8:
        return None
    if array.size > MAX_LISTED:
        data = array.astype(array.dtype.newbyteorder("<")).tobytes()
        return {"dtype": array.dtype.name, "shape": list(array.shape), "base64": to_base64(data)}
    items = array.astype(object)
    odd = ~np.isfinite(array)
    items[odd] = array[odd].astype(str)  # strict JSON has no NaN
    return {"dtype": array.dtype.name, "value": items.tolist()}


def from_plain(plain: Any) -> Any:
    if isinstance(plain, str):
        return plain
    if plain["dtype"] == "bytes":
        return np.char.encode(np.array(plain["value"], str), "utf-8", "replace")[()]
    if plain["dtype"] == "str":
        return plain["value"]
    if "base64" in plain:
        dtype = np.dtype(plain["dtype"]).newbyteorder("<")
        return np.frombuffer(from_base64(plain["base64"]), dtype).reshape(plain["shape"])
    return np.array(plain["value"], plain["dtype"])[()]


def all_to_plain(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: plain for name, value in attributes.items() if (plain := to_plain(value)) is not None}


def all_from_plain(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: from_plain(plain) for name, plain in attributes.items()}


def text_of(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def numbers_of(value: Any) -> list[float]:
    """Return the numbers in an attribute, which some programs write as text."""
    array = np.ravel(() if value is None else value)
    try:
        return list((array if array.dtype.kind in "iuf" else array.astype(float)).tolist())
    except (TypeError, ValueError):
        return []


def stored_numbers(header: Header, attributes: Mapping[str, Any], name: str) -> list[float]:
    """Return the finite numbers of an attribute that has the variable's own type, which `_Unsigned` may amend."""
    numbers = [number for number in numbers_of(attributes.get(name)) if math.isfinite(number)]
    if header.dtype.kind != "u" or text_of(attributes.get("_Unsigned")).lower() != "true":
        return numbers
    return [number % 2 ** (8 * header.dtype.itemsize) for number in numbers]


def with_cf(header: Header, attributes: Mapping[str, Any], literally: bool = False) -> Header:
    """Return `header` with the units, packing, nodata and valid range that `attributes` declare.

    Read `literally`, the range is in stored units whatever its type.
    """

    def finite(name: str) -> list[float]:
        return [number for number in numbers_of(attributes.get(name)) if math.isfinite(number)]

    stored = partial(stored_numbers, header, attributes)
    scale, offset = float([*finite("scale_factor"), 1][0] or 1), float([*finite("add_offset"), 0][0])
    nodata = [*stored("_FillValue"), *stored("missing_value")]
    limits: list[float | None] = [*stored("valid_range")]
    if len(limits) != 2:
        limits = [next(iter(stored(name)), None) for name in ("valid_min", "valid_max")]
    in_floats = any(np.asarray(attributes[name]).dtype.kind == "f" for name in _VALIDITY if name in attributes)
    if in_floats and not literally and header.dtype.kind in "iu" and (scale, offset) != (1, 0):
        # Against CF, reanalyses give the range of packed integers in physical units, and mark that by its type.
        limits = [None if limit is None else round((limit - offset) / scale) for limit in limits]
        limits = limits if scale > 0 else limits[::-1]
    if header.dtype.kind == "f":
        with np.errstate(over="ignore"):
            rounded = [math.inf if limit is None else float(header.dtype.type(limit)) for limit in limits]
        limits = [limit if math.isfinite(limit) else None for limit in rounded]
    low, high = limits
    return replace(
        header,
        units=text_of(attributes["units"]) if "units" in attributes else None,
        scale=scale,
        offset=offset,
        fill=nodata[0] if nodata else None,
        sentinels=tuple(nodata[1:]),
        valid_range=(None, None) if low is not None and high is not None and low >= high else (low, high),
    )


def cf_attributes(header: Header) -> dict[str, Any]:
    """Return the attributes to write: the input's own, amended only where the storage has changed."""
    attributes = all_from_plain(header.metadata.get("attributes", {}))
    declared = with_cf(header, attributes)

    def amend(names: tuple[str, ...], **values: Any) -> None:
        for name in names:
            attributes.pop(name, None)
        attributes.update({name: value for name, value in values.items() if value is not None})

    if (declared.scale, declared.offset) != (header.scale, header.offset):
        amend(_PACKING, **({"scale_factor": header.scale, "add_offset": header.offset} if header.packed else {}))
    if declared.fill != header.fill:
        amend(_NODATA, _FillValue=None if header.fill is None else header.dtype.type(header.fill))
    if header.dtype.kind != "f":  # a NaN, of the floats that these integers describe, would be stored as 0
        amend(tuple(name for name in _NODATA if np.isnan(numbers_of(attributes.get(name))).any()))
    if declared.valid_range != header.valid_range:
        whole = header.dtype.kind != "f"  # the type says that the range is in stored units
        low, high = (int(limit) if whole and limit is not None else limit for limit in header.valid_range)
        amend(_VALIDITY, valid_min=low, valid_max=high)
    if declared.units != header.units:
        amend(("units",), units=header.units)
    if header.dtype.kind != "u":
        amend(("_Unsigned",) if text_of(attributes.get("_Unsigned")).lower() == "true" else ())
    return attributes


def shared_attributes(header: Header) -> dict[str, Any]:
    """Return metadata that came from another format as attributes, so that a conversion does not lose it."""
    attributes: dict[str, Any] = {name: header.metadata.get(name) for name in _SHARED if name in header.metadata}
    if "date" in header.metadata and header.date is not None:
        attributes["time_coverage_start"] = dates.text(header.date, header.calendar)
        attributes |= {"calendar": header.calendar} if header.calendar else {}
    if "band_names" in header.metadata:
        attributes["band_names"] = "\n".join(header.metadata["band_names"])
    return attributes


def shared_metadata(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Read back what `shared_attributes` wrote."""
    metadata: dict[str, Any] = {}
    for name, count in _SHARED.items():
        numbers = numbers_of(attributes.get(name))
        if count is None:
            metadata[name] = attributes[name] if isinstance(attributes.get(name), str) else None
        elif numbers and count in (0, len(numbers)) and all(map(math.isfinite, numbers)):
            metadata[name] = numbers[0] if count == 1 else numbers
    if isinstance(names := attributes.get("band_names"), str):
        metadata["band_names"] = names.split("\n")
    return metadata


# How many numbers each holds: 0 for any, None for text.
_SHARED = {
    "crs": None,
    "geotransform": 6,
    "wavelengths": 0,
    "wavelength_units": None,
    "band_scales": 0,
    "band_offsets": 0,
    "affine": 16,
    "frame_rate": 1,
}
