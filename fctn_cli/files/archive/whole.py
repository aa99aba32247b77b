"""An archive as a tree of variables: the whole file that it holds, or its one cube with that cube's coordinates."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, BinaryIO

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.compression.archive import damaged
from fctn_cli.compression.decoder import block_edges, decode, refusing_damage
from fctn_cli.compression.exact import ExactArray
from fctn_cli.compression.manifest import dtype_from
from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.access.raw import RawArray
from fctn_cli.files.access.regions import Sliceable, inverse, permuted
from fctn_cli.files.archive.opened import Archive, PackedCube
from fctn_cli.files.archive.soundness import DESCRIPTION_ERRORS, check_tree
from fctn_cli.files.formats.netcdf.coordinates import converted_layout
from fctn_cli.files.header import Header
from fctn_cli.files.trees.tree import CONTAINERS, Group, Tree, Variable, as_text, base


@dataclass(frozen=True)
class _Exact:
    array: ExactArray
    name: str

    def __getitem__(self, region: Region, /) -> Array:
        with refusing_damage(self.name):
            return self.array[region]


@dataclass(frozen=True)
class _Cast:
    data: Sliceable
    dtype: np.dtype[Any]

    def __getitem__(self, region: Region, /) -> Array:
        return self.data[region].astype(self.dtype, copy=False)


@np.errstate(over="raise")
def tree_of(archive: Archive, cache_bytes: int) -> Tree:
    """Return the variables as their file would store them. The cubes share a cache of `cache_bytes`."""
    try:
        tree = _whole_file(archive, cache_bytes) if archive.is_whole_file else _one_cube(archive.cubes[0], cache_bytes)
        check_tree(tree)
    except DESCRIPTION_ERRORS as error:
        raise damaged(archive.path) from error
    return tree


def spool_large_cubes(tree: Tree, archive: Archive, cache_bytes: int, scratch: Callable[[], BinaryIO]) -> None:
    """Have each cube that its share of the cache cannot hold decoded once, into a `scratch` file.

    A file's chunks often run across all the blocks, and each would otherwise decode them again.
    """
    for cube in archive.cubes:
        if math.prod(cube.encoded.shape) * cube.header.value_dtype.itemsize > cache_bytes // len(archive.cubes):
            variable = tree.variables[str(cube.header.dataset)]
            pieces = [permuted(piece, inverse(cube.header.order)) for piece in decode(cube.encoded).regions]
            variable.data = _Spooled(replace(variable), pieces, scratch)


@dataclass
class _Spooled:
    variable: Variable
    pieces: list[Region]
    scratch: Callable[[], BinaryIO]

    @cached_property
    def _copy(self) -> RawArray:
        variable = self.variable
        copy = RawArray(self.scratch(), variable.shape, variable.dtype, 0).allocate()
        for piece in self.pieces:
            copy[piece] = variable.data[piece]
        return copy

    def __getitem__(self, region: Region, /) -> Array:
        return self._copy[region]


def _whole_file(archive: Archive, cache_bytes: int) -> Tree:
    file, variables = archive.contents.header["file"], {}
    for name, record in file["variables"].items():
        dtype = dtype_from(record["dtype"])
        if "cube" in record:
            variable = _cube(archive.cubes[record["cube"]], cache_bytes // len(archive.cubes), dtype)
        else:
            array = archive.contents.arrays[record["array"]]
            variable = Variable(array.shape, dtype, _Cast(_Exact(array, str(archive.path)), dtype), [], {})
        variable.dimensions, variable.storage = list(record["dimensions"]), dict(record["storage"])
        variable.attributes |= record["attributes"]
        variables[name] = variable
    groups = {name: Group(**record) for name, record in file["groups"].items()}
    return Tree(file["format"], groups, variables, dict(file["storage"]))


def _one_cube(cube: PackedCube, cache_bytes: int) -> Tree:
    """The variable lies in the root, whatever its group was."""
    header, metadata = cube.header, cube.header.metadata
    signed = metadata.get("netcdf", {}).get("signed") and header.dtype.kind == "u"
    variable = _cube(cube, cache_bytes, np.dtype(f"i{header.dtype.itemsize}") if signed else header.dtype)
    layout, shared = _layout(header)
    variable.dimensions = list(layout["dimensions"])
    variable.attributes |= attrs.all_to_plain(shared)
    if variable.attributes.get("coordinates") == "":
        del variable.attributes["coordinates"]
    variables = {}
    for name, record in layout["variables"].items():
        values = np.asarray(attrs.from_plain(record["values"]))
        values = as_text(values) if values.dtype.kind == "U" else values
        variables[name] = Variable(values.shape, values.dtype, values, list(record["dimensions"]), record["attributes"])
    variables[base(header.dataset or "data")] = variable
    lengths = {
        name: n for each in variables.values() for name, n in zip(each.dimensions, each.shape, strict=True) if name
    }
    return Tree(
        "netcdf", {"": Group(metadata.get("file_attributes", {}), lengths, layout.get("unlimited", []))}, variables
    )


def _layout(header: Header) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the dimensions and the variables beside a cube, and the attributes that link it to those."""
    if header.format in CONTAINERS and "netcdf" in header.metadata:
        return header.metadata["netcdf"], {}
    layout, shared = converted_layout(header)
    if header.format == "hdf5":  # its dimension scales keep their names and values
        for scale in reversed(header.metadata.get("scales", [])):
            axis, name = scale["axis"], base(scale["dataset"])
            if np.shape(attrs.from_plain(scale["values"])) == (header.shape[axis],):
                layout["variables"].pop(layout["dimensions"][axis], None)
                layout["dimensions"][axis] = name
                if "not a netCDF variable" not in scale["name"]:
                    layout["variables"][name] = scale | {"dimensions": [name]}
    return layout, shared


def _cube(cube: PackedCube, cache_bytes: int, original: np.dtype[Any]) -> Variable:
    stored = cube.stored(cache_bytes)
    header, attributes = stored.header, attrs.cf_attributes(stored.header)
    # The file's own type may differ in its byte order, or be signed where `_Unsigned` says what is meant.
    is_same = header.dtype.itemsize == original.itemsize and (header.dtype.kind == "f") == (original.kind == "f")
    dtype = original if is_same else header.dtype
    if header.fill is not None and "_FillValue" in attributes:
        attributes["_FillValue"] = np.array(header.fill, header.dtype).astype(dtype.newbyteorder("="))[()]
    elif header.dtype != cube.header.dtype:
        attributes["_FillValue"] = dtype.type(math.nan)
    edges = block_edges(cube.encoded)
    in_file_order = [edges[axis] for axis in inverse(header.order)]
    plain = attrs.all_to_plain(attributes)
    return Variable(header.shape, dtype, _Cast(stored, dtype), [], plain, {}, header.order, in_file_order)
