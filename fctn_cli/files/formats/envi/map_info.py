"""ENVI's `map info` and its companions, translated by GDAL, which knows their datums, units and rotations."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fctn_cli.files.access.reading import silence
from fctn_cli.files.formats.envi import header_text
from fctn_cli.files.labels import maps

MAP_FIELDS = ("map info", "projection info", "coordinate system string")
_ONE_PIXEL = "ENVI\nsamples = 1\nlines = 1\nbands = 1\ndata type = 1\ninterleave = bsq\nbyte order = 0\n"


def georeferencing(fields: dict[str, str]) -> dict[str, Any]:
    """Return `geotransform` and `crs`, as far as the fields give them and rasterio is there to read them."""
    stated = _stated_crs(fields)
    if "map info" not in fields:
        return {"crs": stated}
    lines = (f"{name} = {' '.join(value.split())}\n" for name, value in _unambiguous(fields).items())
    try:
        with _in_memory((_ONE_PIXEL + "".join(lines)).encode(), b"\0\0") as (_, data), data.open("ENVI") as raster:
            crs, transform = raster.crs, raster.transform
            on_earth = crs and (crs.is_geographic or crs.is_projected)
            is_wgs84 = on_earth and crs.to_dict().get("datum") == "WGS84"
    except (ImportError, OSError, ValueError):
        return {"crs": stated}
    place = fields["map info"]
    assumed = not stated and is_wgs84 and "84" not in " ".join(header_text.items_of(place)[7:])
    return {
        "crs": crs.to_wkt() if on_earth and not assumed else "",  # GDAL takes an unknown datum for WGS 84
        "geotransform": list(transform.to_gdal())
        if np.isfinite(transform).all() and not transform.is_identity
        else None,
    }


def _stated_crs(fields: dict[str, str]) -> str:
    return fields.get("coordinate system string", "").strip("{} \n")


def map_fields(metadata: dict[str, Any]) -> dict[str, str]:
    """Return the fields that place a raster from another format on the map, or none if ENVI cannot say it."""
    crs, transform = metadata.get("crs", ""), metadata.get("geotransform")
    if transform:
        try:
            with _in_memory(b"", b"") as (text, data):
                from rasterio import Affine

                profile = {"crs": crs or None, "transform": Affine.from_gdal(*transform), "dtype": "uint8"}
                data.open("ENVI", 1, 1, 1, **profile).close()
                fields = _unambiguous(header_text.parse_fields(bytes(text.getbuffer())))
        except (ImportError, OSError, ValueError):
            fields = {}
        found = georeferencing(fields).get("geotransform")  # ENVI has a rotation, but no shear
        if found and np.allclose(found, transform, rtol=1e-9, atol=1e-9 * np.hypot(*transform[1:3])):
            return fields
    return {"coordinate system string": f"{{{crs}}}"} if "[" in crs else {}


def _unambiguous(fields: dict[str, str]) -> dict[str, str]:
    """Return the map's fields. `units=Feet` stands for the survey foot too, so a WKT in feet has the last word."""
    fields = {name: fields[name] for name in MAP_FIELDS if name in fields}
    if "map info" in fields and maps.metres_per_unit(_stated_crs(fields)) not in (None, 1):
        fields["map info"] = re.sub(r",\s*units\s*=\s*feet", "", fields["map info"], flags=re.IGNORECASE)
    return fields


@contextmanager
def _in_memory(text: bytes, values: bytes) -> Iterator[tuple[Any, Any]]:
    """Yield a header and its data file, side by side in GDAL's memory."""
    import rasterio

    silence("rasterio")
    with (
        rasterio.Env(GDAL_PAM_ENABLED=False),
        rasterio.MemoryFile(values, filename="a.img") as data,
        rasterio.MemoryFile(text, dirname=data.name.split("/")[2], filename="a.hdr") as header,
    ):
        yield header, data
