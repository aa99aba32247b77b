"""NetCDF 3 and 4, with the CF conventions."""

import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from fctn_cli.arrays import Array, Region, slabs
from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.access.conventions import checked
from fctn_cli.files.access.failures import disconnect, disk_errors
from fctn_cli.files.access.reading import Dataset, Request, Stored, check_length
from fctn_cli.files.access.regions import sampled
from fctn_cli.files.access.writing import Result, Target, widened, with_nodata
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats.netcdf import coordinates
from fctn_cli.files.header import Header
from fctn_cli.files.labels import maps
from fctn_cli.files.metadata import stated

CHUNK_CACHE_BYTES = 1 << 24
NEAR_LIMIT = 0.98  # measurements above this share of a type's limit show that the limit itself is saturation


class _Saturated(Exception):
    """A value of the result equals the default fill value, which readers would take for missing."""


class _Variable:
    """A variable's stored values as `dtype`, which differs from its own where `_Unsigned` says so."""

    def __init__(self, variable: Any, dtype: np.dtype[Any], reserved: float | None = None) -> None:
        self._variable, self._dtype, self._own = variable, dtype, variable.dtype.newbyteorder("=")
        self._reserved = reserved
        variable.set_auto_maskandscale(False)

    def __getitem__(self, region: Region, /) -> Array:
        return np.asarray(self._variable[region], self._own).view(self._dtype)

    def __setitem__(self, region: Region, values: Array) -> None:
        if self._reserved is not None and (values == self._reserved).any():
            raise _Saturated
        self._variable[region] = values.view(self._own)


def open_file(path: Path, mode: Any = "r", **options: Any) -> Any:
    file = netCDF4.Dataset(path, mode, **options)
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file


def _described(variable: Any) -> Dataset:
    dtype = variable.datatype.dtype if isinstance(variable.datatype, netCDF4.EnumType) else variable.datatype
    if isinstance(dtype, netCDF4.CompoundType):
        dtype = dtype.dtype
    if not isinstance(dtype, np.dtype):
        dtype = np.dtype(object)
    if dtype.kind == "i" and str(vars(variable).get("_Unsigned")).lower() == "true":
        dtype = np.dtype(f"u{dtype.itemsize}")
    return Dataset(f"{variable.group().path}/{variable.name}".lstrip("/"), variable.shape, dtype)


def list_datasets(path: Path) -> list[Dataset]:
    with open_file(path) as file:
        return [_described(variable) for variable in coordinates.variables_in(file)]


def read(request: Request) -> Stored:
    file = request.resources.enter_context(open_file(request.path))
    if file.data_model.startswith("NETCDF3"):
        check_length(request.path, _classic_length(file))
    variables = list(coordinates.variables_in(file))
    supporting = {name.rpartition("/")[2] for variable in variables for name in coordinates.referenced_by(variable)}
    name = request.choose([_described(v) for v in variables if request.dataset or v.name not in supporting])
    variable = file[name]
    _, shape, dtype = _described(variable)
    request.check_array(shape, dtype)
    attributes, filters = vars(variable), variable.filters() or {}
    roles = coordinates.roles(variable)
    metadata = stated(
        **attrs.shared_metadata(attributes),
        attributes=attrs.all_to_plain(attributes),
        file_attributes=attrs.all_to_plain(vars(file)),
        classes="an enumerated type" if isinstance(variable.datatype, netCDF4.EnumType) else None,
        gzip=filters["complevel"] if filters.get("zlib") else None,
        netcdf={
            "model": file.data_model,
            "signed": variable.dtype.kind == "i",
            "dimensions": list(variable.dimensions),
            "roles": list(roles),
            "shape": list(shape),
            "unlimited": [dimension.name for dimension in variable.get_dims() if dimension.isunlimited()],
            "variables": coordinates.carried(variable),
        },
    )
    header = attrs.with_cf(Header("netcdf", shape, roles, dtype, dataset=name, metadata=metadata), attributes)
    header = coordinates.labelled(header, coordinates.has_latitudes(variable))
    if chunks := chunks_of(variable):
        variable.set_var_chunk_cache(CHUNK_CACHE_BYTES)
    data = _Variable(variable, header.dtype)
    if (unwritten := _default_fill(variable, dtype)) is not None and variable.get_fill_value() is not None:
        header = _with_unwritten(header, data, unwritten, request)
    return checked(Stored(header, data, [request.path], chunks=chunks), request)


def _default_fill(variable: Any, dtype: np.dtype[Any]) -> float | None:
    """Return what readers mask in a variable that declares no fill value. Bytes have too few values to spare one."""
    if "_FillValue" in vars(variable) or dtype.itemsize == 1:
        return None
    return np.array(netCDF4.default_fillvals[variable.dtype.str[1:]], variable.dtype).astype(dtype).item()


def _with_unwritten(header: Header, data: _Variable, default: float, request: Request) -> Header:
    """Entries that were never written hold the default fill value. In uint16 so do those that are saturated."""
    if header.dtype == np.uint16 and default == np.iinfo(np.uint16).max and default not in header.nodata:
        sample = sampled(data, header.shape)
        start = f"Taking {default} in {request.path.name} as"
        if ((sample > NEAR_LIMIT * default) & (sample < default)).any():
            if (sample == default).any():
                request.warnings.append(f"{start} saturated. If it means no data, add --missing={default}")
            return header
        if (sample == default).any():
            request.warnings.append(f"{start} missing, by NetCDF's default. If it is measured, declare a _FillValue.")
    return replace(header, sentinels=(*header.sentinels, default))


def chunks_of(variable: Any) -> tuple[int, ...] | None:
    chunking = variable.chunking()
    return tuple(chunking) if isinstance(chunking, list) else None


def _classic_length(file: Any) -> int:
    """Return the least length of a NetCDF 3 file. The library reads zeros past the end, and says nothing."""

    def padded(size: int) -> int:
        return size + -size % 4

    def attribute_bytes(item: Any) -> int:
        sizes = {k: len(v) if isinstance(v, str | bytes) else np.asarray(v).nbytes for k, v in vars(item).items()}
        return 8 + sum(12 + padded(len(name)) + padded(size) for name, size in sizes.items())

    length = 24 + attribute_bytes(file) + sum(8 + padded(len(name)) for name in file.dimensions)
    for name, variable in file.variables.items():
        length += (
            20
            + (0 if file.data_model == "NETCDF3_CLASSIC" else 4)
            + padded(len(name))
            + 4 * variable.ndim
            + attribute_bytes(variable)
        )
        length += math.prod(variable.shape) * variable.dtype.itemsize
    return length


def adapt(header: Header, target: Target) -> Header:
    header = with_nodata(header, target)
    header = widened(header, "uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64")
    if header.format == "netcdf":
        return header
    return replace(header, dataset=(header.dataset or "data").rpartition("/")[2])


def write(result: Result) -> None:
    try:
        _write(result)
    except _Saturated:  # declaring another fill value would need one that no entry has, so the type is widened
        wider = np.dtype(np.int32 if result.header.dtype.itemsize == 2 else np.int64)
        _write(replace(result, header=replace(result.header, dtype=wider)))


def _write(result: Result) -> None:
    header, source = result.header, result.source
    with atomic_path(result.path) as temporary, disk_errors(temporary, header.nbytes):
        if result.original is None:
            model = "NETCDF4" if result.converted else header.metadata["netcdf"]["model"]
            with writing(temporary, "w", format=model) as file:
                _fill(_create(file, result), result)
        elif source is not None and _storage(source.header) == _storage(header) and _as_declared(header):
            shutil.copyfile(result.original, temporary)
            with writing(temporary, "r+") as file:
                _fill(file[header.dataset], result)
        else:  # a variable's type and fill value cannot be changed, so the file is built again
            with open_file(result.original) as old, writing(temporary, "w", format=old.data_model) as file:
                _copy_group(old, file, result)
                _fill(file[header.dataset], result)


@contextmanager
def writing(path: Path, mode: str, **options: Any) -> Iterator[Any]:
    file = open_file(path, mode, **options)
    try:
        try:
            yield file
        finally:
            file.sync()
    except BaseException as error:
        if isinstance(error, RuntimeError | OSError):  # the library's words for a failed write
            disconnect(path)
        with suppress(RuntimeError, OSError):
            file.close()
        raise
    file.close()


def _as_declared(header: Header) -> bool:
    """Whether the valid range is the one in the input's attributes, and not a correction of it."""
    declared = attrs.with_cf(header, attrs.all_from_plain(header.metadata.get("attributes", {})))
    return declared.valid_range == header.valid_range


def _storage(header: Header) -> tuple[Any, ...]:
    return header.dtype, header.scale, header.offset, header.fill, header.valid_range, header.units


def _fill(variable: Any, result: Result) -> None:
    header = result.header
    default = _default_fill(variable, header.dtype) if header.dtype.kind != "f" and header.dtype.itemsize < 8 else None
    result.fill(_Variable(variable, header.dtype, None if default in header.nodata else default), chunks_of(variable))


def define(group: Any, name: str, dtype: Any, dimensions: Any, attributes: dict[str, Any], **options: Any) -> Any:
    attributes = dict(attributes)
    fill = attributes.pop("_FillValue", options.pop("fill_value", None))
    variable = group.createVariable(name, dtype, dimensions, fill_value=fill, **options)
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    set_attributes(variable, attributes)
    return variable


def set_attributes(item: Any, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        if not isinstance(value, str):  # HDF5 allows booleans, half floats and matrices, and NetCDF does not
            value = np.ravel(value)
            value = value.astype({"bool": "int8", "float16": "float32"}.get(value.dtype.name, value.dtype))
            if value.dtype.kind in "SU":
                value = [attrs.text_of(word) for word in value] if value.size > 1 else attrs.text_of(value)
        try:
            item.setncattr(name, value)
        except AttributeError:
            continue  # a name that NetCDF reserves or forbids


def _define_result(group: Any, name: str, dimensions: Any, result: Result, shared: Any, **options: Any) -> Any:
    header = result.header
    attributes, dtype = attrs.cf_attributes(header) | shared, header.dtype
    if attributes.get("coordinates") == "":
        del attributes["coordinates"]
    if result.converted and maps.metres_per_unit(header.metadata.get("crs", "")) not in (None, 1):
        # GDAL would prefer this attribute to the grid mapping, and then take a false easting in feet for metres.
        attributes.pop("crs", None)
    if dtype.kind == "u" and header.metadata.get("netcdf", {}).get("signed"):  # `_Unsigned` says what is meant
        dtype = np.dtype(f"i{dtype.itemsize}")
    if header.fill is not None and "_FillValue" in attributes:
        attributes["_FillValue"] = np.array(header.fill, header.dtype).view(dtype)[()]
    elif header.fill is None and dtype.kind == "f" and result.has_missing:
        attributes["_FillValue"] = dtype.type(np.nan)
    return define(group, name, dtype, dimensions, attributes, fill_value=False, **options)


def _create(file: Any, result: Result) -> Any:
    header, metadata = result.header, result.header.metadata
    shared: dict[str, Any] = {}
    layout = metadata.get("netcdf", {})
    if result.converted:
        layout, shared = coordinates.converted_layout(header)
    set_attributes(file, attrs.all_from_plain(metadata.get("file_attributes", {})))
    folder, _, name = str(header.dataset).rpartition("/")
    group = file.createGroup(folder) if folder else file

    def declare(dimensions: list[str], shape: tuple[int, ...]) -> list[str]:
        for dimension, length in zip(dimensions, shape, strict=True):
            if dimension not in group.dimensions:
                group.createDimension(dimension, None if dimension in layout["unlimited"] else length)
        return dimensions

    dimensions = declare(layout["dimensions"], header.shape)
    for other, record in layout["variables"].items():
        values = np.asarray(attrs.from_plain(record["values"]))
        dtype = str if values.dtype.kind == "U" else values.dtype
        attributes = attrs.all_from_plain(record["attributes"])
        define(group, other, dtype, declare(record["dimensions"], values.shape), attributes)[...] = values
    options = {"compression": "zlib", "complevel": metadata["gzip"]} if metadata.get("gzip") else {}
    return _define_result(group, name, dimensions, result, shared, **options)


def _copy_group(old: Any, new: Any, result: Result) -> None:
    """Copy a group, leaving the result's own variable defined and empty."""
    set_attributes(new, vars(old))
    for name, dimension in old.dimensions.items():
        new.createDimension(name, None if dimension.isunlimited() else len(dimension))
    for name, variable in old.variables.items():
        filters = variable.filters() or {}
        options: dict[str, Any] = {"chunksizes": chunks_of(variable)}
        if filters.get("zlib"):
            options |= {"compression": "zlib", "complevel": filters["complevel"], "shuffle": filters["shuffle"]}
        if _described(variable).name == result.header.dataset:
            _define_result(new, name, variable.dimensions, result, {}, **options)
            continue
        copy = define(new, name, _copied_type(variable, new), variable.dimensions, vars(variable), **options)
        if variable.size:
            for region in slabs(variable.shape) if variable.ndim else [...]:
                copy[region] = variable[region]
    for name, child in old.groups.items():
        _copy_group(child, new.createGroup(name), result)


def _copied_type(variable: Any, group: Any) -> Any:
    kind = variable.datatype
    if isinstance(kind, np.dtype) or variable.dtype is str:
        return variable.dtype
    if known := (group.enumtypes | group.cmptypes | group.vltypes).get(kind.name):
        return known
    if isinstance(kind, netCDF4.EnumType):
        return group.createEnumType(kind.dtype, kind.name, kind.enum_dict)
    create = group.createCompoundType if isinstance(kind, netCDF4.CompoundType) else group.createVLType
    return create(kind.dtype, kind.name)
