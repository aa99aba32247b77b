"""A whole HDF5 file, with its dimension scales and links."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.compression.exact import TEXT
from fctn_cli.files.access.attributes import text_of
from fctn_cli.files.formats.hdf5 import attached_scales, attributes_of, backing_files, open_file
from fctn_cli.files.metadata import Attributes
from fctn_cli.files.trees.tree import Group, Tree, Variable, as_text, base, flattened, parent, plain


class _Values:
    def __init__(self, dataset: h5py.Dataset, path: Path, is_text: bool) -> None:
        self._dataset, self._path, self._is_text = dataset, path, is_text

    def __getitem__(self, region: Region, /) -> Array:
        backing_files(self._dataset, self._path)  # HDF5 would read zeros in place of a missing file
        return as_text(self._dataset[region]) if self._is_text else np.asarray(self._dataset[region])


def read(path: Path, resources: ExitStack) -> Tree:
    file = resources.enter_context(open_file(path))
    tree = Tree("hdf5", {}, {})
    items: dict[Any, str] = {file["/"]: ""}
    file.visititems(lambda name, item: items.update({item: name}))
    links = {}
    for item, name in items.items():
        attributes = plain(attributes_of(item), name, tree.left_out)
        if isinstance(item, h5py.Group):
            tree.groups[name] = Group(attributes)
            for child in item:
                if link := _link(item, child, items):
                    links[f"{name}/{child}".lstrip("/")] = link
        elif isinstance(item, h5py.Dataset) and (variable := _variable(item, name, attributes, path, items)):
            tree.variables[name] = variable
        else:
            tree.left_out.append(f"the {'dataset' if isinstance(item, h5py.Dataset) else 'named type'} {name}")
    tree.storage = {"links": links} if links else {}
    return tree


def _link(group: h5py.Group, child: str, items: dict[Any, str]) -> dict[str, str] | None:
    """Describe a link, unless it is the one by which its item is known."""
    link = group.get(child, getlink=True)
    if isinstance(link, h5py.ExternalLink):
        return {"file": link.filename, "soft": link.path}
    if isinstance(link, h5py.SoftLink):
        return {"soft": link.path}
    known = items[group[child]]
    return None if known == f"{items[group]}/{child}".lstrip("/") else {"hard": f"/{known}"}


def _variable(
    dataset: h5py.Dataset, name: str, attributes: Attributes, path: Path, items: dict[Any, str]
) -> Variable | None:
    is_text = dataset.dtype.hasobject and h5py.check_string_dtype(dataset.dtype) is not None
    if dataset.shape is None or dataset.dtype.shape or (dataset.dtype.hasobject and not is_text):
        return None
    scales = [[items[each] for each in attached_scales(dataset, axis) if each in items] for axis in range(dataset.ndim)]
    labels = [text_of(label) for label in np.ravel(dataset.attrs.get("DIMENSION_LABELS", ()))]
    labels = labels if len(labels) == dataset.ndim else [""] * dataset.ndim
    if dataset.is_scale and dataset.ndim == 1:
        labels = [base(name)]
    dimensions = [
        base(attached[0]) if attached else label or None for attached, label in zip(scales, labels, strict=True)
    ]
    storage = {
        "chunks": dataset.chunks,
        "maxshape": dataset.maxshape != dataset.shape and dataset.maxshape,
        "gzip": dataset.compression == "gzip" and dataset.compression_opts,
        "enum": h5py.check_enum_dtype(dataset.dtype),
        "scales": any(scales) and scales,
    }
    storage = {key: value for key, value in storage.items() if value}
    if dataset.is_scale:
        storage["scale_name"] = text_of(dataset.attrs.get("NAME", ""))
    dtype = TEXT if is_text else dataset.dtype
    return Variable(dataset.shape, dtype, _Values(dataset, path, is_text), dimensions, attributes, storage)


def write(path: Path, tree: Tree) -> list[str]:
    left_out = []
    # Python's own file reports a full disk as a plain OSError, where HDF5's driver can crash on closing.
    with open(path, "w+b") as raw, h5py.File(raw, "w", libver=("v108", "latest"), rdcc_nbytes=0) as file:
        for folder, group in tree.groups.items():
            file.require_group(folder or "/").attrs.update(flattened(group.attributes))
        for name, variable in tree.variables.items():
            if variable.dtype.kind in "mM":
                left_out.append(f"the variable {name}")
                continue
            dataset, is_text = _define(file, name, variable), variable.dtype.kind in "OU"
            for region in variable.regions():
                dataset[region] = as_text(variable.data[region]) if is_text else variable.data[region]
        for name in filter(file.__contains__, tree.variables):
            for axis, scales in enumerate(_scales(tree, name)):
                for scale in filter(file.__contains__, scales):
                    if not file[scale].is_scale:
                        file[scale].make_scale(base(scale))
                    file[name].dims[axis].attach_scale(file[scale])
                label = tree.variables[name].dimensions[axis]
                if tree.format != "hdf5" and not scales and label not in (None, base(name)):
                    file[name].dims[axis].label = label
        for name, link in tree.storage.get("links", {}).items():
            if "soft" in link:
                file[name] = (
                    h5py.ExternalLink(link["file"], link["soft"]) if "file" in link else h5py.SoftLink(link["soft"])
                )
            elif link["hard"] in file:
                file[name] = file[link["hard"]]
    return left_out


def _define(file: h5py.File, name: str, variable: Variable) -> h5py.Dataset:
    storage, dtype = variable.storage, variable.dtype
    options: dict[str, Any] = {}
    if dtype.kind in "OU":
        dtype = h5py.string_dtype()
    elif "enum" in storage:
        dtype = h5py.enum_dtype(storage["enum"], dtype)
    if "maxshape" in storage:
        options = {"maxshape": tuple(storage["maxshape"]), "chunks": tuple(storage["chunks"])}
    elif "chunks" in storage and all(variable.shape):
        options = {"chunks": tuple(map(min, storage["chunks"], variable.shape))}
    if "gzip" in storage and options:
        options |= {"compression": "gzip", "compression_opts": storage["gzip"], "shuffle": True}
    dataset = file.create_dataset(name, variable.shape, dtype, **options)
    dataset.attrs.update(flattened(variable.attributes))
    if "scale_name" in storage:
        dataset.make_scale(storage["scale_name"])
    return dataset


def _scales(tree: Tree, name: str) -> list[list[str]]:
    """Return the scales of each axis. In a tree from another format, they are its coordinate variables."""
    variable = tree.variables[name]
    if tree.format == "hdf5":
        return list(variable.storage.get("scales", ()))
    others = [
        other for other in sorted(tree.describing(name)) if f"{name}/".startswith(f"{parent(other)}/".lstrip("/"))
    ]
    if variable.dimensions == [base(name)]:  # a scale can have none itself
        others = []
    return [
        [other for other in others if tree.variables[other].dimensions == [axis] == [base(other)]][:1]
        for axis in variable.dimensions
    ]
