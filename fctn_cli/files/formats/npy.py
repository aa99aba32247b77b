"""NumPy's .npy files."""

from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from fctn_cli.errors import InputError
from fctn_cli.files.access.raw import RawArray
from fctn_cli.files.access.reading import Request, Stored
from fctn_cli.files.access.writing import Result, Target, unpacked, without_nodata
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.header import Header
from fctn_cli.files.metadata import stated


def read_preamble(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return the shape, whether the order is Fortran's, and the dtype, and leave `file` at the values."""
    if npy_format.read_magic(file) == (1, 0):
        return npy_format.read_array_header_1_0(file)
    return npy_format.read_array_header_2_0(file)


def describe(request: Request, file: IO[bytes]) -> tuple[Header, np.dtype[Any]]:
    """Return the header of the array in `file`, and its dtype in the file's byte order."""
    shape, fortran, dtype = read_preamble(file)
    if dtype.hasobject:
        raise InputError(
            f"{request.path.name} holds pickled Python objects, which could run code and are never loaded. "
            "Save a plain array of numbers."
        )
    request.check_array(shape, dtype)
    metadata = stated(fortran_order=fortran or None, big_endian=dtype.str.startswith(">") or None)
    return Header("npy", shape, (), dtype, metadata=metadata), dtype


def read(request: Request) -> Stored:
    with request.path.open("rb") as file:
        header, dtype = describe(request, file)
        data = request.raw_array(request.path, header.shape, dtype, file.tell(), _layout(header))
    return Stored(header, data, [request.path], layout=data.layout)


def adapt(header: Header, target: Target) -> Header:
    return replace(without_nodata(unpacked(header), target), units=None)


def write(result: Result) -> None:
    with atomic_path(result.path) as temporary, temporary.open("w+b") as file:
        write_array(file, result)


def write_array(file: Any, result: Result) -> None:
    header = result.header
    dtype = header.dtype.newbyteorder(">" if header.metadata.get("big_endian") else "<")
    fortran = bool(header.metadata.get("fortran_order"))
    npy_format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": fortran, "shape": header.shape})
    result.fill(RawArray(file, header.shape, dtype, file.tell(), _layout(header)).allocate())


def _layout(header: Header) -> range:
    return range(len(header.shape))[:: -1 if header.metadata.get("fortran_order") else 1]
