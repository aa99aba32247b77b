"""Checks that a writer can follow what an archive says of its file, and stays within its output by doing so.

Each raises one of DESCRIPTION_ERRORS if not. A checksum shows only that the description is what some program wrote.
"""

from typing import Any

import numpy as np

from fctn_cli.files.access.attributes import from_plain
from fctn_cli.files.header import Header
from fctn_cli.files.metadata import Attributes, Details
from fctn_cli.files.trees.tree import CONTAINERS, Tree, base, decoded, parent

DESCRIPTION_ERRORS = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)
MODELS = ("NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA")


@np.errstate(over="raise")
def check_header(header: Header) -> None:
    metadata = header.metadata
    _check_attributes(metadata.get("attributes", {}))
    _check_attributes(metadata.get("file_attributes", {}))
    _check_storage(dict(metadata))
    if header.format == "netcdf" or (header.format == "zarr" and "netcdf" in metadata):
        layout = metadata["netcdf"]
        _require(_are_names(layout["dimensions"]) and _are_names(layout["unlimited"]))
        _require(header.format != "netcdf" or layout["model"] in MODELS)
        _require(len(layout["roles"]) == len(layout["shape"]) == len(header.shape) if "roles" in layout else True)
        lengths = dict(zip(layout["dimensions"], header.shape, strict=True))
        for record in layout["variables"].values():
            _check_attributes(record["attributes"])
            _require(_are_names(record["dimensions"]))
            for name, length in zip(record["dimensions"], np.shape(from_plain(record["values"])), strict=True):
                _require(lengths.setdefault(name, length) == length)


@np.errstate(over="raise")
def check_tree(tree: Tree) -> None:
    names = [*tree.groups, *tree.variables]
    _require(tree.format in CONTAINERS and names[0] == "" and len(set(names)) == len(names))
    _require(all(parent(name) in tree.groups and name[0] != "/" and _are_names([base(name)]) for name in names[1:]))
    _require(tree.storage.get("model", MODELS[0]) in MODELS and tree.storage.get("version", 2) in (2, 3))
    for group in tree.groups.values():
        _check_attributes(group.attributes)
        _require(_are_names(group.unlimited) and all(type(n) is int and n >= 0 for n in group.dimensions.values()))
    for name, variable in tree.variables.items():
        _check_attributes(variable.attributes)
        _check_storage(variable.storage)
        chunks = variable.storage.get("chunks", [1] * len(variable.shape))
        _require(len(chunks) == len(variable.shape) and all(type(n) is int and 0 < n < 2**32 for n in chunks))
        for dimension, length in zip(variable.dimensions, variable.shape, strict=True):
            _require(dimension is None or isinstance(dimension, str))
            if tree.format == "netcdf":
                above = (group for folder, group in tree.groups.items() if name.startswith(f"{folder}/".lstrip("/")))
                _require(any(group.dimensions.get(dimension or "") == length for group in above))


def _check_attributes(attributes: Attributes) -> None:
    kinds = (each["dtype"] for each in attributes.values() if not isinstance(each, str))
    _require(all(kind in ("str", "bytes", "json") or np.dtype(kind).kind in "biuf" for kind in kinds))
    decoded(attributes)


def _check_storage(storage: Details) -> None:
    level = storage.get("gzip", 0)
    _require(type(level) is int and 0 <= level <= 9)


def _are_names(names: Any) -> bool:
    return isinstance(names, list) and all(isinstance(name, str) and name not in ("", ".", "..") for name in names)


def _require(holds: bool) -> None:
    if not holds:
        raise ValueError("The file's description is not sound.")
