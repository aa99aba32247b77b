"""HDF5 files, NeXus among them."""

import importlib
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fctn_cli.errors import InputError
from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.access.conventions import checked
from fctn_cli.files.access.failures import disk_errors
from fctn_cli.files.access.reading import Dataset, Request, Stored
from fctn_cli.files.access.writing import Result, Target, long_runs, with_nodata
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.axes import UNKNOWN, is_wavelengths, role_named, roles_of_labels
from fctn_cli.files.formats import hyperspy
from fctn_cli.files.formats.hdf5_chunks import fastest, filters_of
from fctn_cli.files.header import Header
from fctn_cli.files.labels import cf, eos
from fctn_cli.files.metadata import stated

CHUNK_CACHE_BYTES = 1 << 24  # neighbouring tiles share chunks, which are then inflated once
_LOSSY_FILTERS = {h5py.h5z.FILTER_SCALEOFFSET, 32013, 32017, 32024, 32028}  # and ZFP, SZ, SZ3, SPERR
_EOS_GROUP = "HDFEOS INFORMATION"
_SCALE_BOOKKEEPING = ("CLASS", "NAME", "REFERENCE_LIST", "DIMENSION_LIST", "_Netcdf4Dimid", "_Netcdf4Coordinates")


def open_file(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", rdcc_nbytes=CHUNK_CACHE_BYTES)
    except OSError:  # cluster file systems often have no locks, and reading needs none
        return h5py.File(path, "r", rdcc_nbytes=CHUNK_CACHE_BYTES, locking=False)


def datasets_in(file: h5py.File) -> list[h5py.Dataset]:
    """Return each dataset once, however many links it has. Links to other files are not followed."""
    found: list[h5py.Dataset] = []
    file.visititems(lambda _, item: found.append(item) if isinstance(item, h5py.Dataset) else None)
    return found


def list_datasets(path: Path) -> list[Dataset]:
    with open_file(path) as file:
        return _listing(file)


def _listing(file: h5py.File) -> list[Dataset]:
    return [Dataset(item.name.lstrip("/"), item.shape or (), item.dtype) for item in datasets_in(file)]


def read(request: Request) -> Stored:
    file = request.resources.enter_context(open_file(request.path))
    name = _linked_name(file, request) or request.choose(_listing(file))
    dataset = file[name]
    request.check_array(dataset.shape, dataset.dtype)
    files = backing_files(dataset, request.path)
    attributes, spectral = attributes_of(dataset), _wavelengths(dataset)
    metadata = stated(
        **attrs.shared_metadata(attributes),
        attributes=attrs.all_to_plain(attributes),
        file_attributes=attrs.all_to_plain(attributes_of(file)),
        group_attributes=_group_attributes(file, name),
        scales=_scales(dataset),
        vectors=_vectors(dataset, file[name.rpartition("/")[0] or "/"], spectral),
        classes="an enumerated type" if len(h5py.check_enum_dtype(dataset.dtype) or ()) > 2 else None,
        big_endian=dataset.dtype.str.startswith(">") or None,
        gzip=dataset.compression_opts if dataset.compression == "gzip" else None,
    )
    header = _labelled(
        Header("hdf5", dataset.shape, (), dataset.dtype.str, dataset=name, metadata=metadata), dataset, spectral
    )
    if name.startswith("HDFEOS/GRIDS/") and "geotransform" not in header.metadata:
        header = eos.labelled(header, {"StructMetadata": _eos_structure(file)})
    return checked(Stored(attrs.with_cf(header, attributes), fastest(dataset), files, chunks=dataset.chunks), request)


def _eos_structure(file: h5py.File) -> str:
    linked = isinstance(file.get(_EOS_GROUP, getlink=True), h5py.HardLink)
    text = _sibling(file[_EOS_GROUP], "StructMetadata.0") if linked else None
    return "" if text is None or text.external else attrs.text_of(text[()])


def _group_attributes(file: h5py.File, name: str) -> dict[str, Any]:
    """Return the attributes of the groups that a dataset lies in, and for HyperSpy of those that describe it."""
    found = {group: plain for group in parents_of(name) if (plain := attrs.all_to_plain(attributes_of(file[group])))}
    if hyperspy.is_signal(name):
        root, below = file[parents_of(name)[-1]], list[Any]()
        root.visititems(lambda _, item: below.append(item) if isinstance(item, h5py.Group) else None)
        found |= {group.name.lstrip("/"): attrs.all_to_plain(attributes_of(group)) for group in below}
    return found


def _linked_name(file: h5py.File, request: Request) -> str | None:
    """Return the name asked for if it leads to a dataset, perhaps by a link that no listing shows."""
    if request.dataset is None:
        return None
    name = request.dataset.strip("/")
    for step in (*parents_of(name), name):
        link = file.get(step, getlink=True) if step else None
        if isinstance(link, h5py.ExternalLink):
            raise InputError(f"{step} in {request.path.name} is a link to {link.filename}. Open that file instead.")
        if link is None:
            return None
    dataset = file.get(name)
    return name if isinstance(dataset, h5py.Dataset) and dataset.file == file else None


def parents_of(name: str) -> list[str]:
    return [name[:index] for index, letter in enumerate(name) if letter == "/"]


def backing_files(dataset: h5py.Dataset, path: Path) -> list[Path]:
    """Return the files that hold the values, once it is clear that they can be read."""
    if dataset.external:
        raise InputError(f"{path.name} keeps its values in external raw files. Copy them in with h5repack -l CONTI.")
    if not all(map(h5py.h5z.filter_avail, filters_of(dataset))):
        try:
            importlib.import_module("hdf5plugin")
        except ImportError:
            raise InputError(
                f"{path.name} is compressed with a plugin filter. Install it with: pip install hdf5plugin"
            ) from None
        if unknown := [code for code in filters_of(dataset) if not h5py.h5z.filter_avail(code)]:
            raise InputError(f"{path.name} needs HDF5 filter {unknown[0]}. Put its plugin on HDF5_PLUGIN_PATH.")
    names = {source.file_name for source in dataset.virtual_sources()} - {"."} if dataset.is_virtual else set()
    parts = [path.parent / name for name in sorted(names)]
    if absent := [part for part in parts if not part.is_file()]:  # HDF5 would read zeros in their place
        raise InputError(f"{path.name} takes its values from {absent[0]}, which does not exist. Copy it there.")
    return [path, *parts]


def attributes_of(item: Any) -> dict[str, Any]:
    attributes = {}
    for name in item.attrs:
        try:
            if name not in _SCALE_BOOKKEEPING or not isinstance(item, h5py.Dataset) or _is_image(item):
                attributes[name] = item.attrs[name]
        except (OSError, TypeError):
            continue  # a type that numpy lacks; it still comes along when the file is copied
    return attributes


def _is_image(dataset: h5py.Dataset) -> bool:
    return attrs.text_of(dataset.attrs.get("CLASS")) == "IMAGE"


def _scales(dataset: h5py.Dataset) -> list[dict[str, Any]]:
    return [
        {
            "axis": axis,
            "dataset": scale.name,
            "name": attrs.text_of(scale.attrs.get("NAME", "")),
            "values": values,
            "attributes": attrs.all_to_plain(attributes_of(scale)),
        }
        for axis in range(dataset.ndim)
        for scale in attached_scales(dataset, axis)
        if scale.size <= attrs.MAX_CARRIED and (values := attrs.to_plain(scale[()])) is not None
    ]


def _vectors(dataset: h5py.Dataset, group: h5py.Group, spectral: list[h5py.Dataset]) -> dict[str, Any]:
    """Return the lists beside a dataset that run along one of its axes, as wavelengths and times usually do."""
    vectors = {}
    beside = (group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    for item in chain(beside, spectral):
        along = isinstance(item, h5py.Dataset) and item.ndim == 1 and item.size in dataset.shape
        if along and item.dtype.kind in "iuf" and not (item.is_scale or item.external):
            with suppress(OSError):  # a filter that only this list needs
                values, attributes = attrs.to_plain(item[()]), attrs.all_to_plain(attributes_of(item))
                vectors[item.name] = {"values": values, "attributes": attributes}
    return vectors


def attached_scales(dataset: h5py.Dataset, axis: int) -> list[h5py.Dataset]:
    try:
        return [scale for scale in dataset.dims[axis].values() if scale.name]
    except (RuntimeError, KeyError, ValueError):  # tools that copy one dataset leave its references dangling
        return []


def _labelled(header: Header, dataset: h5py.Dataset, spectral: list[h5py.Dataset]) -> Header:
    """Return `header` with the roles and coordinates of the dataset's axes."""
    group, listings = dataset.file[str(header.dataset).rpartition("/")[0] or "/"], _axis_names(dataset)
    variables = [
        _coordinate(dataset, axis, group, [each[axis] for each in listings], spectral) for axis in range(dataset.ndim)
    ]
    if hyperspy.is_signal(header.dataset):
        own: list[Any] = [
            group[f"axis-{axis}"].attrs if f"axis-{axis}" in group else {} for axis in range(dataset.ndim)
        ]
        variables = [
            it or hyperspy.coordinate(each, n) for it, each, n in zip(variables, own, dataset.shape, strict=True)
        ]
    by_name = [roles_of_labels(labels) for labels in listings]
    roles = [
        next(filter(None, (each[axis] for each in by_name)), _role(variable) if variable else UNKNOWN)
        for axis, variable in enumerate(variables)
    ]
    mapping = _sibling(group, attrs.text_of(dataset.attrs.get("grid_mapping", "")))
    return cf.labelled(
        replace(header, axes=tuple(roles)), variables, None if mapping is None else attributes_of(mapping)
    )


def _role(variable: cf.Variable) -> str:
    named = (
        "band"
        if any(map(is_wavelengths, variable.dimensions))
        else next(iter(roles_of_labels(variable.dimensions)), UNKNOWN)
    )
    return cf.role(variable.attributes) or named


def _axis_names(dataset: h5py.Dataset) -> list[list[str]]:
    """Return each naming of the axes: by dimension labels, by scales, or by an attribute that lists them."""
    choices = [
        dataset.attrs.get("DIMENSION_LABELS"),
        [
            next((scale.name.rpartition("/")[2] for scale in attached_scales(dataset, a)), "")
            for a in range(dataset.ndim)
        ],
        *(dataset.attrs.get(name) for name in ("axes", "dims", "dimensions", "axis_order", "_ARRAY_DIMENSIONS")),
        dataset.parent.attrs.get("axes"),  # NeXus
    ]
    found = []
    for choice in choices:
        labels = [attrs.text_of(label) for label in np.ravel(() if choice is None else choice)]
        if len(labels) == 1:
            labels = re.split(r"[,:\s]+", labels[0].strip())
        if len(labels) == 1 and all(map(role_named, labels[0])):
            labels = [role_named(letter) for letter in labels[0]]
        if len(labels) == dataset.ndim:
            found.append(labels)
    return found


def _coordinate(
    dataset: h5py.Dataset, axis: int, group: h5py.Group, names: list[str], spectral: list[h5py.Dataset]
) -> cf.Variable | None:
    """Return an axis's dimension scale, or else the list beside the dataset that has the axis's name.

    Failing those, a list with a name like `wavelength` or `time` serves the only axis of its length. Wavelengths may
    lie in any group.
    """
    length = dataset.shape[axis]
    named = [*attached_scales(dataset, axis), *(_sibling(group, name) for name in names)]
    likely = (
        _sibling(group, name) for name in group if dataset.shape.count(length) == 1 and roles_of_labels([name])[0]
    )
    for item in chain(named, likely, spectral):
        if item is None or item.external or "not a netCDF variable" in attrs.text_of(item.attrs.get("NAME")):
            continue
        with suppress(OSError):  # a filter that only this list needs
            if item.shape == (length,):
                return cf.Variable(item[()], attributes_of(item), (item.name.rpartition("/")[2],))
            if item.shape == (length + 1,) and item.dtype.kind in "iuf" and item in named:  # the edges of NeXus's bins
                return cf.Variable(np.convolve(item[()], [0.5, 0.5], "valid"), attributes_of(item))
    return None


def _wavelengths(dataset: h5py.Dataset) -> list[h5py.Dataset]:
    """Return the file's list of wavelengths, in whatever group, if it has just one that fits just one axis."""
    names: list[bytes] = []
    if dataset.ndim > 2:
        dataset.file.id.links.visit(names.append)
    paths = (path.rpartition("/") for path in map(attrs.text_of, names) if is_wavelengths(path))
    found = {_sibling(dataset.file[folder or "/"], name) for folder, _, name in paths}
    fitting = [item for item in found if item is not None and item.ndim == 1 and dataset.shape.count(item.size) == 1]
    return fitting if len(fitting) == 1 else []


def _sibling(group: h5py.Group, name: str) -> h5py.Dataset | None:
    if name in ("", ".") or "/" in name or isinstance(group.get(name, getlink=True), h5py.ExternalLink):
        return None
    return item if isinstance(item := group.get(name), h5py.Dataset) else None


def adapt(header: Header, target: Target) -> Header:
    header = hyperspy.as_signal(header) if target.path.suffix.lower() == hyperspy.SUFFIX else header
    return with_nodata(header, target)


def write(result: Result) -> None:
    header = result.header
    with atomic_path(result.path) as temporary, editing(temporary, result) as file:
        if result.original is None:
            dataset = _create(file, result)
        else:
            dataset = writable(file, str(header.dataset), _file_dtype(header))
            before, after = attrs.all_from_plain(header.metadata.get("attributes", {})), attrs.cf_attributes(header)
            for name in (*attrs.CF_KEYS, "_Unsigned"):
                if name not in after and name in before:
                    del dataset.attrs[name]
                elif name in after and attrs.to_plain(after[name]) != attrs.to_plain(before.get(name)):
                    dataset.attrs[name] = after[name]
        result.fill(fastest(dataset), dataset.chunks or long_runs(header.shape, len(header.shape) - 1))


@contextmanager
def editing(path: Path, result: Result, user_block: int = 0) -> Iterator[h5py.File]:
    """Open a copy of the input, which keeps every link, reference and odd type, or else a new file."""
    # HDF5 crashes if it cannot flush a dataset's buffers when closing it. With none, the write itself fails.
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_cache(0, 1, 0, 1.0)
    access.set_sieve_buf_size(0)
    access.set_file_locking(False, True)
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)
    with disk_errors(path, result.header.nbytes):
        if result.original is not None:
            shutil.copyfile(result.original, path)
            file = h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDWR, access))
        else:
            creation = h5py.h5p.create(h5py.h5p.FILE_CREATE)
            creation.set_userblock(user_block)
            creation.set_obj_track_times(False)
            if not user_block:  # the oldest layout in which an attribute may pass 64 kB; MATLAB's is older still
                access.set_libver_bounds(h5py.h5f.LIBVER_V18, h5py.h5f.LIBVER_LATEST)
            file = h5py.File(h5py.h5f.create(os.fsencode(path), fcpl=creation, fapl=access))
        try:
            yield file
        except BaseException:
            with suppress(RuntimeError, OSError):
                file.close()
            raise
        file.close()


def writable(file: h5py.File, name: str, dtype: np.dtype[Any]) -> h5py.Dataset:
    """Return the dataset `name`, made afresh if writing to it would lose precision or change another file."""
    old = file[name]
    if old.dtype == dtype and not old.is_virtual and not _LOSSY_FILTERS.intersection(filters_of(old)):
        return old
    options = {"chunks": old.chunks, "maxshape": old.maxshape} if old.chunks else {}
    if old.compression in ("gzip", "lzf"):
        options |= {"compression": old.compression, "compression_opts": old.compression_opts, "shuffle": old.shuffle}
    shape, attributes, scales = old.shape, attributes_of(old), [attached_scales(old, axis) for axis in range(old.ndim)]
    for axis, attached in enumerate(scales):
        for scale in attached:
            old.dims[axis].detach_scale(scale)
    names: list[str] = []
    file.visit_links(names.append)
    links = [n for n in names if isinstance(file.get(n, getlink=True), h5py.HardLink) and file[n] == old]
    del old  # with no handle left, the new dataset can take the old one's space
    for link in links:
        del file[link]
    new = file.create_dataset(links[0], shape, dtype, **options)
    new.attrs.update(attributes)
    for link in links[1:]:
        file[link] = new
    for axis, attached in enumerate(scales):
        for scale in attached:
            new.dims[axis].attach_scale(scale)
    return new


def _file_dtype(header: Header) -> np.dtype[Any]:
    return header.dtype.newbyteorder(">" if header.metadata.get("big_endian") else "<")


def _create(file: h5py.File, result: Result) -> h5py.Dataset:
    header, metadata = result.header, result.header.metadata
    options = {}
    if "gzip" in metadata:
        options = {"compression": "gzip", "compression_opts": metadata["gzip"], "shuffle": True}
    dataset = file.create_dataset(header.dataset or "data", header.shape, _file_dtype(header), **options)
    file.attrs.update(attrs.all_from_plain(metadata.get("file_attributes", {})))
    for group, attributes in metadata.get("group_attributes", {}).items():
        file.require_group(group).attrs.update(attrs.all_from_plain(attributes))
    dataset.attrs.update(attrs.cf_attributes(header))
    if result.converted:
        _describe(dataset, header)
        return dataset
    for name, vector in metadata.get("vectors", {}).items():
        file[name] = attrs.from_plain(vector["values"])
        file[name].attrs.update(attrs.all_from_plain(vector["attributes"]))
    for scale in metadata.get("scales", []):
        if scale["dataset"] not in file:
            file[scale["dataset"]] = attrs.from_plain(scale["values"])
            file[scale["dataset"]].attrs.update(attrs.all_from_plain(scale["attributes"]))
            file[scale["dataset"]].make_scale(scale["name"])
        dataset.dims[scale["axis"]].attach_scale(file[scale["dataset"]])
    return dataset


def _describe(dataset: h5py.Dataset, header: Header) -> None:
    """Write what another format knew: as attributes, and as dimension scales where those do not imply an axis."""
    dataset.attrs.pop("DIMENSION_LABELS", None)
    dataset.attrs.update(attrs.shared_attributes(header))
    for axis, (dimension, role) in enumerate(zip(dataset.dims, header.axes, strict=True)):
        if header.axes_source == "file":
            dimension.label = role
        stated = header.coordinates[axis] or role in header.metadata.get("spacing", {})
        if stated and (variable := cf.variable_of(header, axis)):
            name = f"{role}_{axis}" if role in dataset.parent else role
            scale = dataset.parent.create_dataset(name, data=variable.values)
            scale.attrs.update(variable.attributes)
            scale.make_scale(name)
            dimension.attach_scale(scale)
