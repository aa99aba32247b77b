"""The header of the same cube at other dates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fctn_cli.cube import DATE_UNITS
from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.cropping import cropped
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates
from fctn_cli.files.metadata import GAINS, per_band
from fctn_cli.files.registry import FRAMES, format_of_output, suffix_of

# Attributes and tags that speak of the old dates, or of one of them.
_DATED = re.compile(r"time_coverage|NETCDF_DIM|ACQUI|SENSING_TIME|PRODUCT_ST|RANGE(BEGINNING|ENDING)", re.IGNORECASE)
_OF_OLD_TIMES = (
    "bounds",
    "climatology",
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "actual_range",
    "valid_min",
    "valid_max",
    "valid_range",
)


def redated(header: Header, days: Sequence[float], path: Path | None = None) -> Header:
    """Return `header` with `days` on its axis of dates. If `path` is a folder, it gets a file for each, named by it."""
    axis, old = header.coordinate_units.index(DATE_UNITS), header
    first = tuple(slice(0, 1 if index == axis else n) for index, n in enumerate(header.shape))
    header = cropped(header, first).with_metadata(frames=None, date=None)
    shape = tuple(len(days) if index == axis else n for index, n in enumerate(header.shape))
    header = replace(header, format="array", shape=shape).with_axis(axis, days, DATE_UNITS)
    metadata: dict[str, Any] = {key: _undated(header.metadata.get(key)) for key in ("attributes", "file_attributes")}
    if not {"band", "colour"} & set(header.axes):  # the lists ran along the dates
        metadata |= {key: items if key in GAINS else None for key, items in per_band(header.metadata).items()}
        metadata["attributes"].pop("band_names", None)
    if details := header.metadata.get("geotiff"):
        kept = {key: details[key] for key in ("creation", "predictor", "gcps", "rpcs") if key in details}
        metadata["geotiff"] = kept | {"tags": _undated(details.get("tags"))}
    header = header.with_metadata(**metadata)
    if path is not None and format_of_output(path, old) is FRAMES:
        has_variables = old.format == "frames" and old.dataset  # which only the input's own kind of file holds
        return _as_folder(header, suffix_of(Path(old.metadata["frames"]["names"][0])) if has_variables else ".tif")
    if old.format in ("netcdf", "zarr") and (layout := _layout(old, axis, days)):
        names = (name for name in str(metadata["attributes"].get("coordinates")).split() if name in layout["variables"])
        attributes = _undated(old.metadata.get("attributes")) | {"coordinates": " ".join(names)}
        attributes = {name: value for name, value in attributes.items() if name != "coordinates" or value}
        header = replace(header, format=old.format)
        return header.with_metadata(netcdf=layout, zarr=old.metadata.get("zarr"), attributes=attributes)
    return header


def _undated(attributes: Any) -> dict[str, Any]:
    return {name: value for name, value in (attributes or {}).items() if not _DATED.match(name)}


def _layout(header: Header, axis: int, days: Sequence[float]) -> dict[str, Any] | None:
    """Return a CF variable's dimensions and coordinates, with the new times under the name and units of the old."""
    layout = header.metadata.get("netcdf")
    if layout is None or (dimension := layout["dimensions"][axis]) not in layout["variables"]:
        return None
    attributes = layout["variables"][dimension]["attributes"]
    ends = dates.from_cf(np.arange(2), str(attributes.get("units")), header.calendar)
    if ends is None:
        return None
    # To the millisecond, and counted in seconds, since a fraction of a day would be decoded a little off.
    unit = round((ends[1] - ends[0]) * dates.DAY_SECONDS, 3)
    times = np.round((np.array(days) - ends[0]) * dates.DAY_SECONDS, 3)
    attributes = {name: value for name, value in attributes.items() if name not in _OF_OLD_TIMES}
    if unit and not (times % unit).any():
        times /= unit
    else:
        attributes["units"] = "seconds since " + attributes["units"].partition(" since ")[2]
    variables = {name: record for name, record in layout["variables"].items() if dimension not in record["dimensions"]}
    variables[dimension] = {"dimensions": [dimension], "values": attrs.to_plain(times), "attributes": attributes}
    return layout | {"variables": variables, "shape": [*header.shape[:axis], len(days), *header.shape[axis + 1 :]]}


def _as_folder(header: Header, suffix: str) -> Header:
    axis = header.coordinate_units.index(DATE_UNITS)
    others = [index for index in range(len(header.shape)) if index != axis]
    roles = [header.axes[index] for index in others]
    stems = (dates.text(day, header.calendar).partition(".")[0] for day in header.coordinates[axis] or ())
    frames = {"format": "array", "axes": roles, "names": [stem.replace(":", "") + suffix for stem in stems]}
    header = header.rearranged([header.shape[index] for index in (axis, *others)], ("time", *roles))
    return replace(header, format="frames").with_metadata(frames=frames)
