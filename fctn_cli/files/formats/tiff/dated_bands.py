"""Dates in a GeoTIFF's bands. Several bands on each date are stored in turn, with names like "2022-05-01 B02"."""

from dataclasses import replace
from typing import Any

import numpy as np

from fctn_cli.cube import DATE_UNITS
from fctn_cli.files.access.attributes import numbers_of
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates
from fctn_cli.files.metadata import per_band


def folded(header: Header) -> Header:
    """Return a header of rows × columns × bands × dates as the file has it, with one axis for both."""
    if len(header.shape) < 4:
        return header
    rows, columns, bands, count = header.shape
    lists: dict[str, Any] = {
        name: items if len(items) == bands else [] for name, items in per_band(header.metadata).items()
    }
    names = [name or f"band {index + 1}" for index, name in enumerate(lists["band_names"] or [""] * bands)]
    lists = {name: items * count for name, items in lists.items()}
    days = [dates.text(day, header.calendar) for day in header.coordinates[3] or ()]
    lists["band_names"] = [f"{day} {name}" for day in days for name in names]
    return replace(header, shape=(rows, columns, bands * count), axes=header.axes[:3]).with_metadata(**lists, date=None)


def unfolded(header: Header) -> Header:
    """Undo `folded`, if the bands are named as it names them and are alike on every date."""
    words = [name.partition(" ") for name in header.metadata.get("band_names", ())]
    days = dates.parse_all(dict.fromkeys(day for day, _, _ in words), header.calendar) or []
    bands = len(words) // max(len(days), 1)
    if min(bands, len(days)) < 2:
        return header
    lists = {name: items[:bands] for name, items in per_band(header.metadata).items()}
    lists["band_names"] = [name for _, _, name in words[:bands]]
    shape, axes = (*header.shape[:2], bands, len(days)), ("row", "column", "band", "time")
    series = replace(header, shape=shape, axes=axes).with_metadata(**lists).with_axis(3, days, DATE_UNITS)
    return series if per_band(folded(series).metadata) == per_band(header.metadata) else header


def with_netcdf_times(header: Header, band_tags: list[dict[str, str]], tags: dict[str, str]) -> Header:
    """GDAL's copy of a NetCDF variable keeps each band's time in a tag."""
    for name in (key.removeprefix("NETCDF_DIM_") for key in band_tags[0] if key.startswith("NETCDF_DIM_")):
        times = numbers_of([each.get(f"NETCDF_DIM_{name}", "") for each in band_tags])
        calendar = tags.get(f"{name}#calendar", "")
        days = dates.from_cf(np.array(times), tags.get(f"{name}#units", ""), calendar)
        if days is not None and len(set(times)) == len(band_tags) > 1:
            header = header.with_metadata(calendar=dates.calendar_named(calendar))
            return replace(header, axes=("row", "column", "time")).with_axis(2, days.tolist(), DATE_UNITS)
    return header
