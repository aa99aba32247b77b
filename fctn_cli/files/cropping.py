"""The header of a part of a cube, which puts the part in the same place as it had in the whole."""

from dataclasses import replace
from typing import Any

import numpy as np

from fctn_cli.arrays import Region
from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.access.regions import extent
from fctn_cli.files.header import Header
from fctn_cli.files.labels import sidecars
from fctn_cli.files.labels.affines import affine_of, voxel_size
from fctn_cli.files.metadata import per_band, stated
from fctn_cli.files.stacks.layout import recalled, remembered

# These say nothing of any position.
_ANYWHERE = (
    *("crs", "spacing", "frame_rate", "classes", "wavelength_units", "date", "calendar", "only_in", "gdal_nodata"),
    *("alpha", "mask_band", "attributes", "file_attributes", "gzip", "big_endian", "fortran_order", "compressed"),
)
_ENVI_PER_BAND = ("fwhm", "bbl")
_ENVI_ANYWHERE = ("description", "sensor type", "interleave", "byte order", "reflectance scale factor")


def plain(header: Header) -> Header:
    """Return `header` without what only its own format can say, so that it may be given another shape."""
    kept: dict[str, Any] = {
        name: value for name, value in header.metadata.items() if name in (*_ANYWHERE, "geotransform", "affine")
    }
    return replace(header, format="array", metadata=stated(**kept))


def cropped(header: Header, region: Region) -> Header:
    """Return the header of `region`, which is in the file's axis order and has every start and stop.

    What only the original format could say about positions is dropped, and the part is then written as a conversion.
    """
    if extent(region) == header.shape:
        return header
    old, parts = header.metadata, dict(zip(header.axes, region, strict=True))
    metadata: dict[str, Any] = {name: value for name, value in old.items() if name in _ANYWHERE}
    row, column, depth = (parts[role].start if role in parts else 0 for role in ("row", "column", "depth"))
    if transform := old.get("geotransform"):
        left, a, b, top, d, e = transform
        metadata["geotransform"] = [left + a * column + b * row, a, b, top + d * column + e * row, d, e]
    if "affine" in old or ("mrc" in old and all(voxel_size(header)) and (row or column or depth)):
        affine = affine_of(header)
        affine[:, 3] = affine @ (row, column, depth, 1)
        metadata["affine"] = affine.ravel().tolist()
    count, bands = _bands(header, region)
    metadata |= {name: _some(items, count, bands) for name, items in per_band(old).items()}
    moved = attrs.all_to_plain(attrs.shared_attributes(replace(header, metadata=stated(**metadata))))
    stale = attrs.shared_attributes(header).keys() - moved.keys()
    metadata["attributes"] = {
        k: moved.get(k, value) for k, value in old.get("attributes", {}).items() if k not in stale
    }
    if "netcdf" in old and header.format in ("netcdf", "zarr"):
        metadata["netcdf"] = _netcdf_part(old["netcdf"], region)
    if "geotiff" in old:
        metadata["geotiff"] = _geotiff_part(old["geotiff"], row, column, count, bands)
    if "mrc" in old and (header.format == "mrc" or "start" in old["mrc"]):
        corner = np.add(old["mrc"].get("start", 0), [part.start for part in region])
        metadata["mrc"] = old["mrc"] | {"start": corner.tolist()}
    if "sidecars" in old:
        volumes = header.shape[header.axes.index("time")] if "time" in parts else 1
        metadata["sidecars"] = sidecars.of_volumes(old["sidecars"], volumes, parts.get("time", slice(None)))
    if "envi" in old:
        metadata["envi"] = _envi_part(old["envi"], count, bands)
    coordinates = tuple(each and each[part] for each, part in zip(header.coordinates, region, strict=True))
    name = header.format if header.format in ("netcdf", "geotiff") else "array"
    part = replace(header, format=name, shape=extent(region), coordinates=coordinates, metadata=stated(**metadata))
    return _with_members(part, header, region) if header.format == "frames" and "members" in old["frames"] else part


def _with_members(part: Header, stack: Header, region: Region) -> Header:
    """Keep the files of a stack that `region` touches, each under its name and cut to that region."""
    frames, members = stack.metadata["frames"], []
    for name, (header, place) in zip(frames["names"], recalled(stack), strict=True):
        steps = [step for step, time in enumerate(place.times) if region[0].start <= time < region[0].stop]
        layers = {key: index for key, index in (("band", place.band), ("depth", place.depth)) if index is not None}
        moved: dict[str, Any] = {
            key: index - cut.start for (key, index), cut in zip(layers.items(), region[1:], strict=False)
        }
        if not steps or not all(0 <= index < n for index, n in zip(moved.values(), part.shape[1:], strict=False)):
            continue
        if steps[-1] - steps[0] >= len(steps):  # its dates are out of order, so these are no range of its own
            return part
        kept = {own: positions[region[axis]] for axis, (own, positions) in place.picture(header.shape).items()}
        spans = (kept.get(axis, steps) for axis in range(len(header.shape)))
        own_region = tuple(slice(int(min(span)), int(max(span)) + 1) for span in spans)
        times = [place.times[step] - region[0].start for step in steps]
        members.append((name, cropped(header, own_region), replace(place, times=times, **moved)))
    if not members:
        return part
    layout = remembered(part, members, bool(frames.get("gains")))
    return replace(part, format="frames").with_metadata(frames=layout)


def _bands(header: Header, region: Region) -> tuple[int, slice]:
    """Return the length and the part of the axis along which the lists for each band run."""
    axes = [axis for axis, role in enumerate(header.axes) if role in ("band", "colour")] or header.order[2:3]
    return (header.shape[axes[0]], region[axes[0]]) if axes else (1, slice(0, 1))


def _some(items: list[Any] | None, count: int, bands: slice) -> list[Any] | None:
    return items[bands] if items and len(items) == count else items if items and len(items) == 1 else None


def _netcdf_part(layout: dict[str, Any], region: Region) -> dict[str, Any]:
    parts, variables = dict(zip(layout["dimensions"], region, strict=True)), {}
    for name, record in layout["variables"].items():
        index = tuple(parts.get(dimension, slice(None)) for dimension in record["dimensions"])
        values = attrs.to_plain(np.asarray(np.asarray(attrs.from_plain(record["values"]))[index]))
        attributes = {key: value for key, value in record["attributes"].items() if key != "GeoTransform"}
        variables[name] = record | {"values": values, "attributes": attributes}
    return layout | {"variables": variables, "shape": list(extent(region))}


def _geotiff_part(details: dict[str, Any], row: int, column: int, count: int, bands: slice) -> dict[str, Any]:
    details = details | {name: _some(details.get(name), count, bands) for name in ("colours", "band_tags", "units")}
    details["gcps"] = [[y - row, x - column, *place] for y, x, *place in details.get("gcps", ())]
    if rpcs := details.get("rpcs"):
        shifts = {"LINE_OFF": row, "SAMP_OFF": column}
        details["rpcs"] = rpcs | {name: str(float(rpcs[name]) - shift) for name, shift in shifts.items()}
    return {name: value for name, value in details.items() if value}


def _envi_part(fields: dict[str, str], count: int, bands: slice) -> dict[str, str]:
    lists = {
        name: _some(fields[name].strip("{}").split(","), count, bands) for name in _ENVI_PER_BAND if name in fields
    }
    kept = {name: fields[name] for name in _ENVI_ANYWHERE if name in fields}
    return kept | {name: "{" + ",".join(items) + "}" for name, items in lists.items() if items}
