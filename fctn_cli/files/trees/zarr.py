"""A whole Zarr store."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from fctn_cli.arrays import Array, Region
from fctn_cli.compression.exact import TEXT
from fctn_cli.errors import InputError
from fctn_cli.files.formats.zarr.nodes import DIMENSIONS, Node, nodes_of
from fctn_cli.files.formats.zarr.reading import attributes_of, storage_of
from fctn_cli.files.formats.zarr.writing import NEW, as_json, define, store_marker
from fctn_cli.files.metadata import Attributes
from fctn_cli.files.trees.tree import NESTED, Group, Tree, Variable, as_text, decoded, plain

CHUNK_SIDE = 256  # along each of the last two axes of an array that had no chunks


class _Values:
    def __init__(self, array: Any, is_text: bool) -> None:
        self._array, self._is_text = array, is_text

    def __getitem__(self, region: Region, /) -> Array:
        return as_text(self._array[region]) if self._is_text else np.asarray(self._array[region])


def read(path: Path, resources: ExitStack) -> Tree:
    nodes = nodes_of(path)
    if nodes[""].is_array:
        raise InputError(f"{path.name} is one array, and no group of several. Leave out --dataset.")
    tree = Tree("zarr", {}, {}, {"version": nodes[""].version})
    for name, node in nodes.items():
        if not node.is_array:
            tree.groups[name] = Group(_attributes(node, False))
            continue
        array = node.open()
        is_text, is_named = array.dtype.kind in "OT", bool(node.dimensions) or DIMENSIONS in node.attributes
        storage = {"chunks": [max(1, n) for n in array.shards or array.chunks], "zarr": storage_of(node, array)}
        dimensions: list[str | None] = [*node.dimensions] if node.dimensions else [None] * array.ndim
        dtype, attributes = TEXT if is_text else array.dtype, _attributes(node, is_named)
        tree.variables[name] = Variable(array.shape, dtype, _Values(array, is_text), dimensions, attributes, storage)
    return tree


def _attributes(node: Node, is_cf: bool) -> Attributes:
    flat = plain(attributes_of(node, is_cf), node.name, [])
    others = {name: value for name, value in node.attributes.items() if name not in (*flat, DIMENSIONS, "_FillValue")}
    return flat | {name: {"dtype": NESTED, "value": value} for name, value in others.items()}


def outputs(path: Path, tree: Tree) -> list[Path]:
    return [store_marker(path, "zarr.json" if tree.storage.get("version") == 3 else ".zgroup")]


def write(path: Path, tree: Tree) -> list[str]:
    version = tree.storage.get("version", NEW["version"])
    for folder, group in tree.groups.items():
        zarr.create_group(LocalStore(path / folder), zarr_format=version, attributes=as_json(decoded(group.attributes)))
    for name, variable in tree.visible().items():
        shape, storage = variable.shape, variable.storage
        chunks = storage.get("chunks") or [
            min(n, CHUNK_SIDE if at >= len(shape) - 2 else 1) for at, n in enumerate(shape)
        ]
        details = {"kind": "group", **NEW, "chunks": chunks} | storage.get("zarr", {})
        is_named = tree.format != "zarr" or all(variable.dimensions)
        dtype = str if variable.dtype == TEXT else variable.dtype
        dimensions = tree.dimensions_of(name) if is_named else []
        array = define(path / name, shape, dtype, dimensions, decoded(variable.attributes), details, is_named)
        for region in variable.regions():
            array[region] = variable.data[region]
    zarr.consolidate_metadata(LocalStore(path))
    return [f"the link {name}" for name in tree.storage.get("links", ())]
