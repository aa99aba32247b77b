"""A whole NetCDF file."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.compression.exact import TEXT
from fctn_cli.files.access.failures import disk_errors
from fctn_cli.files.formats.netcdf.variable import chunks_of, define, open_file, set_attributes, writing
from fctn_cli.files.trees.tree import Group, Tree, Variable, as_text, base, flattened, parent, plain

STAND_INS = {"bool": "int8", "float16": "float32"}  # for types that NetCDF lacks


class _Values:
    def __init__(self, variable: Any, dtype: np.dtype[Any]) -> None:
        self._variable, self._dtype = variable, dtype

    def __getitem__(self, region: Region, /) -> Array:
        return np.asarray(self._variable[region or ...], self._dtype)


def read(path: Path, resources: ExitStack) -> Tree:
    file = resources.enter_context(open_file(path))
    tree, groups = Tree("netcdf", {}, {}, {"model": file.data_model}), [file]
    for group in groups:
        folder, dimensions = group.path.strip("/"), group.dimensions.items()
        tree.groups[folder] = Group(
            plain(vars(group), folder, tree.left_out),
            {name: len(each) for name, each in dimensions},
            [name for name, each in dimensions if each.isunlimited()],
        )
        for variable in group.variables.values():
            name, kind, filters = f"{folder}/{variable.name}".lstrip("/"), variable.datatype, variable.filters() or {}
            if isinstance(kind, netCDF4.VLType) and variable.dtype is not str:
                tree.left_out.append(f"the ragged variable {name}")
                continue
            dtype = TEXT if variable.dtype is str else np.dtype(variable.dtype)
            storage = {
                "chunks": chunks_of(variable),
                "gzip": filters.get("zlib") and filters["complevel"],
                "type_name": getattr(kind, "name", None) if dtype.names or isinstance(kind, netCDF4.EnumType) else None,
                "enum": {word: int(code) for word, code in getattr(kind, "enum_dict", {}).items()},
            }
            attributes = plain(vars(variable), name, tree.left_out)
            described = _Values(variable, dtype), list(variable.dimensions), attributes
            tree.variables[name] = Variable(variable.shape, dtype, *described, {k: v for k, v in storage.items() if v})
        groups.extend(group.groups.values())
    return tree


def write(path: Path, tree: Tree) -> list[str]:
    left_out = [f"the link {name}" for name in tree.storage.get("links", ())]
    with disk_errors(path, tree.nbytes), writing(path, "w", format=tree.storage.get("model", "NETCDF4")) as file:
        groups = {folder: file.createGroup(folder) if folder else file for folder in tree.groups}
        for folder, group in tree.groups.items():
            set_attributes(groups[folder], flattened(group.attributes))
            for name, length in group.dimensions.items():
                groups[folder].createDimension(name, None if name in group.unlimited else length)
        for name, variable in tree.visible().items():
            if variable.dtype.kind in "cmM" or (variable.dtype.kind == "V" and not variable.dtype.names):
                left_out.append(f"the variable {name}")
                continue
            group, dimensions, storage = groups[parent(name)], tree.dimensions_of(name), variable.storage
            if tree.format != "netcdf":
                for dimension, length in zip(dimensions, variable.shape, strict=True):
                    if dimension not in group.dimensions:
                        group.createDimension(dimension, length)
            kind, options = _type(group, name, variable), {}
            if storage.get("chunks") and tree.format == "netcdf":
                options["chunksizes"] = storage["chunks"]
            if storage.get("gzip") and kind is not str:
                options |= {"compression": "zlib", "complevel": storage["gzip"]}
            target = define(group, base(name), kind, dimensions, flattened(variable.attributes), **options)
            for region in variable.regions():
                values = variable.data[region]
                target[region or ...] = as_text(values) if kind is str else values.astype(target.dtype, copy=False)
    return left_out


def _type(group: Any, name: str, variable: Variable) -> Any:
    dtype, storage = variable.dtype.newbyteorder("="), variable.storage
    if dtype.kind in "OU" or (dtype.kind == "S" and dtype.itemsize > 1):
        return str
    if not (dtype.names or "enum" in storage):
        return np.dtype(STAND_INS.get(dtype.name, dtype))
    title = storage.get("type_name", f"{base(name)}_type")
    if known := (group.enumtypes | group.cmptypes).get(title):
        return known
    return (
        group.createCompoundType(dtype, title) if dtype.names else group.createEnumType(dtype, title, storage["enum"])
    )
