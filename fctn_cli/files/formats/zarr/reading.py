"""Read one array of a Zarr store, with the coordinates that xarray or OME give it."""

import base64
import json
import struct
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.cube import DATE_UNITS
from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.access.conventions import checked
from fctn_cli.files.access.folders import zarr_marker
from fctn_cli.files.access.reading import Dataset, Request, Stored
from fctn_cli.files.axes import is_wavelengths, roles_of_labels
from fctn_cli.files.formats.netcdf import coordinates
from fctn_cli.files.formats.zarr import ome
from fctn_cli.files.formats.zarr.nodes import DIMENSIONS, Node, nodes_of
from fctn_cli.files.header import Header
from fctn_cli.files.labels import cf
from fctn_cli.files.metadata import stated


class _Values:
    """An array's stored values as `dtype`, which differs from its own where `_Unsigned` says so."""

    def __init__(self, array: Any, dtype: np.dtype[Any]) -> None:
        self._array, self._dtype = array, dtype

    def __getitem__(self, region: Region, /) -> Array:
        return np.asarray(self._array[region]).astype(self._dtype, copy=False)


def list_datasets(path: Path) -> list[Dataset]:
    return [node.dataset for node in nodes_of(path).values() if node.is_array]


def read(request: Request) -> Stored:
    root, parent = request.path, Node.at(request.path.parent)
    if parent and (named := Node.at(root)) and named.is_array:  # its coordinates lie beside it
        nodes = nodes_of(root := parent.folder)
        node, images = nodes[request.path.name], ome.images_of(nodes.values())
    else:
        nodes = nodes_of(root)
        images = ome.images_of(nodes.values())
        node = _choose(request, nodes, images)
    name, shape, dtype = node.dataset
    request.check_array(shape, dtype)
    array, image = node.open(), images.get(node.name)
    attributes = attributes_of(node, is_cf=bool(node.dimensions) and not image)
    details = {
        "kind": "ome" if image else "group" if node.name else "array",
        **storage_of(node, array),
        "nested": json.dumps({key: value for key, value in node.attributes.items() if not _is_flat(value)}),
        "omero": image and json.dumps(image.attributes.get("omero")),
    }
    metadata = stated(
        **attrs.shared_metadata(attributes) | _place(node, nodes),
        attributes=attrs.all_to_plain(attributes),
        file_attributes=attrs.all_to_plain(attributes_of(nodes[""])) if node.name else None,
        zarr=details,
    )
    header = attrs.with_cf(Header("zarr", shape, (), dtype, dataset=name, metadata=metadata), attributes)
    beside = {} if image else _beside(node, nodes)
    if image:
        header = ome.labelled(header, image, node.name)
    elif node.dimensions:
        header = _with_coordinates(header, node, beside)
    if header.fill == 0 and "_FillValue" not in node.attributes:
        request.warnings.append(
            f"Taking 0 in {root.name} as missing, as xarray does, since it is the fill_value of {name}. "
            "If zeros are measured, set fill_value to null in its .zarray."
        )
    files = [root, zarr_marker(root) or root, *(each.newest() for each in (node, *beside.values()))]
    stored = Stored(header, _Values(array, header.dtype), list(dict.fromkeys(files)), chunks=array.chunks)
    return checked(stored, request)


def storage_of(node: Node, array: Any) -> dict[str, Any]:
    return {
        "version": node.version,
        "chunks": list(array.chunks),
        "shards": array.shards and list(array.shards),
        "compressors": [codec.get_config() if node.version == 2 else codec.to_dict() for codec in array.compressors],
        "separator": node.record.get("dimension_separator"),
    }


def _choose(request: Request, nodes: dict[str, Node], images: dict[str, ome.Image]) -> Node:
    """Unless they are named, coordinates, coarser levels and label images are no candidates."""
    arrays = {node.dataset.name: node for node in nodes.values() if node.is_array}
    aside = {other.name for node in arrays.values() for other in _beside(node, nodes).values()}
    for name, image in images.items():
        if name != image.levels[0] or "labels" in image.group.split("/"):
            aside.add(name)
    wanted = (request.dataset or "").strip("/")
    if named := next((each for each in images.values() if wanted and each.group == wanted), None):
        return arrays[named.levels[0]]
    return arrays[request.choose([node.dataset for node in arrays.values() if wanted or node.name not in aside])]


def _place(node: Node, nodes: dict[str, Node]) -> dict[str, Any]:
    """Return the CRS and the grid as GDAL or GeoZarr's conventions give them, on the array or on its group."""
    group = nodes.get(node.name.rpartition("/")[0], node)
    attributes = group.attributes | node.attributes
    gdal = attributes["_CRS"] if isinstance(attributes.get("_CRS"), dict) else {}
    codes = (attributes.get("proj:epsg"), gdal.get("url", "").partition("/EPSG/0/")[2])
    systems = (
        gdal.get("wkt"),
        attributes.get("proj:wkt2"),
        attributes.get("proj:code"),
        *(c and f"EPSG:{c}" for c in codes),
    )
    place: dict[str, Any] = {}
    if crs := next((each for each in systems if each and isinstance(each, str)), None):
        place["crs"] = crs
    if len(grid := attrs.numbers_of(attributes.get("spatial:transform") or attributes.get("proj:transform"))) >= 6:
        place["geotransform"] = [grid[2], grid[0], grid[1], grid[5], grid[3], grid[4]]
    return place


def _is_flat(value: Any) -> bool:
    """Whether other formats have attributes like this: a text, a number, or a list of either."""
    items = value if isinstance(value, list) else [value]
    return all(isinstance(item, str) for item in items) or all(isinstance(item, int | float) for item in items)


def attributes_of(node: Node, is_cf: bool = False) -> dict[str, Any]:
    """Return the attributes as NetCDF would hold them. xarray has `_FillValue` as Zarr 2's fill_value, or in base64."""
    attributes = {key: value for key, value in node.attributes.items() if key != DIMENSIONS and _is_flat(value)}
    fill = attributes.pop("_FillValue", node.record.get("fill_value") if is_cf and node.version == 2 else None)
    if fill is not None and node.is_array and (dtype := node.dataset.dtype).kind in "iuf":
        if isinstance(fill, str):
            fill = struct.unpack("<d", base64.b64decode(fill))[0] if fill.endswith("=") else float(fill)
        if dtype.kind == "f" or np.isfinite(fill).all():
            attributes["_FillValue"] = np.array(fill).astype(dtype.newbyteorder("="))[()]
    return attributes


def _beside(node: Node, nodes: dict[str, Node]) -> dict[str, Node]:
    """Return the arrays that describe this one's grid, from its own group or the nearest above."""
    found: dict[str, Node] = {}
    names, groups = [*node.dimensions, *_referenced_by(node)], Path(node.name).parents
    for name in names:
        other = next((nodes[key] for group in groups if (key := (group / name).as_posix()) in nodes), None)
        if other and other.is_array and other is not node and name not in found:
            found[name] = other
            names.extend(_referenced_by(other))
    along = [([name], [n]) for name, n in zip(node.dimensions, node.record["shape"], strict=False)]
    for path, other in nodes.items():
        if is_wavelengths(path) and other.is_array and (other.dimensions, other.record["shape"]) in along:
            found.setdefault(path.rpartition("/")[2], other)
    return found


def _referenced_by(node: Node) -> list[str]:
    return coordinates.referenced_by(SimpleNamespace(**node.attributes))


def _with_coordinates(header: Header, node: Node, beside: dict[str, Node]) -> Header:
    """Carry the coordinates as a NetCDF variable's are carried, so that either format can write them."""
    variables = {}
    for name, other in beside.items():
        if np.prod(other.record["shape"]) > attrs.MAX_CARRIED or len(other.dimensions) < len(other.record["shape"]):
            continue
        values, attributes = np.asarray(other.open()[...]), attributes_of(other)
        if values.dtype.kind == "M":
            values, attributes["units"] = (values - np.datetime64(0, "D")) / np.timedelta64(1, "D"), DATE_UNITS
        if (plain := attrs.to_plain(values.astype(object) if values.dtype.kind == "T" else values)) is not None:
            described = attrs.all_to_plain(attributes)
            variables[name] = {"dimensions": other.dimensions, "values": plain, "attributes": described}
    roles = [
        cf.role(beside[name].attributes if name in beside else {}) or role
        for name, role in zip(node.dimensions, roles_of_labels(node.dimensions), strict=True)
    ]
    layout = {"dimensions": node.dimensions, "roles": roles, "shape": list(header.shape), "unlimited": []}
    metadata = header.metadata | {"netcdf": layout | {"variables": variables}}
    return coordinates.labelled(replace(header, axes=tuple(roles), metadata=metadata))
