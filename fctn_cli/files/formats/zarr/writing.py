"""Write a Zarr store: a copy of the input's with one array replaced, or else a new one."""

import base64
import json
import math
import os
import shutil
import struct
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from fctn_cli.errors import InputError
from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.access.folders import zarr_marker
from fctn_cli.files.access.reading import shape_text
from fctn_cli.files.access.writing import Result, Target, unpacked, widened, with_nodata, without_nodata
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats.netcdf import coordinates
from fctn_cli.files.formats.zarr import ome
from fctn_cli.files.formats.zarr.nodes import DIMENSIONS, Node, nodes_of
from fctn_cli.files.header import Header

CHUNK_SIDE = 512  # of a new store's chunks, in rows and in columns
CHUNK_ENTRIES = 1 << 19  # about a megabyte when compressed, which suits viewers and file systems alike
SHARD_BYTES = 1 << 27  # a shard is written whole from memory, so a larger one is written as its chunks
NEW = {"version": 2, "compressors": [{"id": "blosc", "cname": "zstd", "clevel": 3}]}  # what most programs read


def adapt(header: Header, target: Target) -> Header:
    own = header.metadata.get("zarr", {}) if header.format == "zarr" else {}
    kind = "ome" if target.path.name.lower().endswith(".ome.zarr") else own.get("kind", "group")
    details = own if kind == own.get("kind") else {"kind": kind, **NEW}
    if kind != "ome":
        header = with_nodata(header, target)
    elif details is own:
        header = without_nodata(header, target)
    else:
        header = _in_ome_order(without_nodata(unpacked(header), target), target)
    name = header.dataset if details is own else (header.dataset or "data").rpartition("/")[2]
    header = widened(header, "bool uint8 int8 uint16 int16 uint32 int32 uint64 int64 float16 float32 float64")
    return replace(header, dataset=name).with_metadata(zarr=details)


def _in_ome_order(header: Header, target: Target) -> Header:
    axes = [(role, n) for role, n in zip(header.axes, header.shape, strict=True) if n > 1 or role in ("row", "column")]
    letters = [ome.AXES.get(role) for role, _ in axes]
    if None in letters or len(set(letters)) < len(letters):
        what = (
            f"{shape_text(header.shape)} values ({','.join(header.axes)}), only time, channels, depth, rows and columns"
        )
        raise target.cannot_hold(what, ".zarr")
    axes.sort(key=lambda axis: list(ome.AXES).index(axis[0]))
    return header.rearranged([n for _, n in axes], [role for role, _ in axes])


def outputs(path: Path, header: Header) -> list[Path]:
    details = header.metadata["zarr"]
    name = "zarr.json" if details["version"] == 3 else ".zarray" if details["kind"] == "array" else ".zgroup"
    return [store_marker(path, name)]


def store_marker(path: Path, name: str) -> Path:
    """A store is known by its root's metadata file, which in a new one has this `name`, and is replaced whole."""
    if zarr_marker(path.absolute().parent):
        raise InputError(f"{path} would lie inside another Zarr store. Choose another output with -o.")
    if marker := zarr_marker(path):
        return marker
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists and is no Zarr store, so it is never replaced. Choose another output with -o.")
    return path / name


def write(result: Result) -> None:
    outputs(result.path, result.header)
    with atomic_path(result.path) as temporary:
        if not _copy_with_result(temporary, result):
            _create(temporary, result)


def _copy_with_result(folder: Path, result: Result) -> bool:
    """Copy the input's store with the result in it, and its pyramid made anew. Return whether that can be done."""
    details, source = result.header.metadata["zarr"], result.source
    if result.original is None or source is None or details != source.header.metadata["zarr"]:
        return False
    nodes, name = nodes_of(result.original), str(result.header.dataset)
    levels = image.levels if (image := ome.images_of(nodes.values()).get(name)) else [name]
    if details["kind"] == "array" or levels[0] != name:
        return False
    replaced = [nodes[level] for level in levels if level in nodes]
    for parent, folders, files in os.walk(result.original, followlinks=True):
        folders[:] = [each for each in folders if all(Path(parent, each) != node.folder for node in replaced)]
        (copy := folder / Path(parent).relative_to(result.original)).mkdir()
        for file in files:
            shutil.copyfile(Path(parent, file), copy / file)
    arrays = [_define_like(node, folder / node.name, result) for node in replaced]
    result.fill(arrays[0], arrays[0].shards or arrays[0].chunks)
    for finer, coarser in pairwise(arrays):
        ome.downsample(finer, coarser)
    for node in nodes.values():
        if node.record.get("consolidated_metadata") or (node.folder / ".zmetadata").is_file():
            zarr.consolidate_metadata(LocalStore(folder / node.name))
    return True


def _define_like(node: Node, folder: Path, result: Result) -> Any:
    old = node.open()
    details = result.header.metadata["zarr"] | {"chunks": old.chunks, "shards": old.shards}
    return define(folder, old.shape, result.header.dtype, node.dimensions, _own_attributes(result), details)


def _own_attributes(result: Result) -> dict[str, Any]:
    header = result.header
    attributes = json.loads(header.metadata["zarr"].get("nested", "{}")) | attrs.cf_attributes(header)
    if header.fill is not None:
        attributes["_FillValue"] = header.fill
    elif header.dtype.kind == "f" and result.has_missing:
        attributes["_FillValue"] = math.nan
    return attributes


def _create(folder: Path, result: Result) -> None:
    header, details = result.header, result.header.metadata["zarr"]
    version, attributes = details["version"], _own_attributes(result)
    details = {"chunks": _chunks(header)} | details
    layout = header.metadata.get("netcdf") or {"dimensions": [], "variables": {}}
    if details["kind"] == "ome":
        if not set(header.axes) <= set(ome.AXES):
            header = replace(header, axes=tuple(role if role in ome.AXES else "band" for role in header.axes))
        described = ome.attributes_for(header, version, json.loads(details.get("omero", "null")))
        zarr.create_group(LocalStore(folder), zarr_format=version, attributes=described)
        place, dimensions = folder / "0", [ome.AXES[role] for role in header.axes] if version == 3 else []
        details["separator"] = "/"
    elif details["kind"] == "array":
        place, dimensions = folder, layout["dimensions"]
    else:
        if result.converted:
            layout, shared = coordinates.converted_layout(header)
            attributes = {
                name: value for name, value in (attributes | shared).items() if name != "coordinates" or value
            }
        described = as_json(attrs.all_from_plain(header.metadata.get("file_attributes", {})))
        root = zarr.create_group(LocalStore(folder), zarr_format=version, attributes=described)
        place, dimensions = folder / str(header.dataset), layout["dimensions"]
        if place.parent != folder:
            root.create_group(place.parent.relative_to(folder).as_posix())
        for name, record in layout["variables"].items():
            values = np.asarray(attrs.from_plain(record["values"]))
            own, whole = attrs.all_from_plain(record["attributes"]), details | {"chunks": values.shape, "shards": None}
            dtype = str if values.dtype.kind in "SU" else values.dtype
            define(place.parent / name, values.shape, dtype, record["dimensions"], own, whole, True)[...] = values
    array = define(place, header.shape, header.dtype, dimensions, attributes, details)
    result.fill(array, array.shards or array.chunks)
    if details["kind"] == "group":
        zarr.consolidate_metadata(LocalStore(folder))


def _chunks(header: Header) -> list[int]:
    """Return tiles of pictures, of as many pictures as make a chunk of a good size."""
    chunks = [1] * len(header.shape)
    for rank, axis in enumerate(header.order):
        chunks[axis] = min(header.shape[axis], CHUNK_SIDE if rank < 2 else max(1, CHUNK_ENTRIES // math.prod(chunks)))
    return chunks


def define(
    folder: Path,
    shape: tuple[int, ...],
    dtype: Any,
    dimensions: list[str],
    attributes: dict[str, Any],
    details: dict[str, Any],
    is_coordinate: bool = False,
) -> Any:
    """Create an array, with its axes' names and its `_FillValue` where xarray looks for them."""
    attributes, version = as_json(attributes), details["version"]
    fill = attributes.pop("_FillValue", None)
    options: dict[str, Any] = {"fill_value": fill}
    if version == 2:
        options["chunk_key_encoding"] = {"name": "v2", "separator": details.get("separator") or "."}
        options["compressors"] = next(iter(details["compressors"]), None)
        if dimensions or is_coordinate:
            attributes[DIMENSIONS] = dimensions
        if fill is None and details["kind"] == "ome":
            options["fill_value"] = 0
        elif fill is not None and not (dimensions or is_coordinate):
            attributes["_FillValue"] = str(fill) if math.isnan(fill) else fill
    else:
        options |= {"dimension_names": dimensions or None, "compressors": details["compressors"]}
        if (shards := details.get("shards")) and math.prod(shards) * np.dtype(dtype).itemsize <= SHARD_BYTES:
            options["shards"] = tuple(shards)
        if fill is not None:
            as_float = np.dtype(dtype).kind == "f"
            attributes["_FillValue"] = base64.b64encode(struct.pack("<d", fill)).decode() if as_float else fill
    return zarr.create_array(
        LocalStore(folder),
        shape=shape,
        dtype=dtype,
        chunks=tuple(max(n, 1) for n in details["chunks"]),
        attributes=attributes,
        zarr_format=version,
        config={"write_empty_chunks": options["fill_value"] is None and version == 2},  # or else they are undefined
        **options,
    )


def as_json(attributes: dict[str, Any]) -> dict[str, Any]:
    def convert(value: Any) -> Any:
        return attrs.text_of(value) if isinstance(value, bytes) else value.tolist()

    return dict(json.loads(json.dumps(attributes, default=convert)))
