"""MAT-files up to version 7.

scipy reads version 4 and writes new files. It cannot write back every kind of variable that MATLAB has, so a result
goes into a copy of the input in which only the bytes of its own array are replaced. Later versions' values are read
here too, since scipy's compiled reader trusts their type codes, and a damaged one crashes the process.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.io

from fctn_cli.arrays import Array
from fctn_cli.errors import InputError
from fctn_cli.files.access.failures import damaged
from fctn_cli.files.access.reading import Dataset, Request, Stored, check_length
from fctn_cli.files.access.writing import Result
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats.matlab import common as matlab
from fctn_cli.files.header import Header

adapt = matlab.adapt

_PREAMBLE = 128
_SUBSYSTEM = slice(116, 124)  # where the preamble keeps the offset of the element that holds objects' contents
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _CHAR, _OPAQUE = 2, 4, 17
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEAD_BYTES = 4096  # holds an array's flags, dimensions and name
# For each dtype, the code of its array class and that of its data element.
_CODES = {
    "float64": (6, 9),
    "float32": (7, 7),
    "int8": (8, 1),
    "uint8": (9, 2),
    "int16": (10, 3),
    "uint16": (11, 4),
    "int32": (12, 5),
    "uint32": (13, 6),
    "int64": (14, 12),
    "uint64": (15, 13),
}


class _Element(NamedTuple):
    kind: int
    body: memoryview


def list_datasets(path: Path) -> list[Dataset]:
    with path.open("rb") as file, _parsing(path):
        order = _byte_order(file.read(_PREAMBLE))
        if order is None:
            return [Dataset(name, shape, np.dtype(kind)) for name, shape, kind in _version_4_listing(path)]
        datasets: list[Dataset] = []
        for start, kind, size in _variables(file, order):
            check_length(path, start + 8 + size)
            parts = _parts(_matrix(kind, file.read(min(size, _HEAD_BYTES))), order)
            if _flags(parts, order) & 0xFF == _STRUCT:
                file.seek(start + 8)
                parts = _parts(_matrix(kind, file.read(size)), order)
            if name := _name(parts, order):
                datasets.extend(_arrays(name, parts, order))
    return datasets


def read(request: Request) -> Stored:
    name, shape, dtype = matlab.choose(request, list_datasets(request.path))
    request.check_fits(shape, dtype)
    request.check_array(shape, dtype)
    with request.path.open("rb") as file, _parsing(request.path):
        if order := _byte_order(file.read(_PREAMBLE)):
            array = _values(file, order, name.split("/")).reshape(shape, order="F")
        else:
            file.seek(0)
            array = scipy.io.loadmat(file, variable_names=[name])[name]
    request.check_array(array.shape, array.dtype)
    # MATLAB stores whole-numbered doubles in a narrower type. The class is what its users see.
    header = Header("mat", array.shape, (), dtype, dataset=name)
    return Stored(header, array, [request.path], array.nbytes, layout=tuple(reversed(range(array.ndim))))


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    """Sizes and codes come from the file, so one that leads nowhere is the file's fault."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, ValueError, struct.error, zlib.error) as error:
        raise damaged(path, error) from error


def _values(file: BinaryIO, order: str, names: list[str]) -> Array:
    """Return the stored values of a variable, or of a field within it, in the file's order."""
    for start, kind, size in _variables(file, order):
        if _name(_parts(_matrix(kind, file.read(min(size, _HEAD_BYTES))), order), order) == names[0]:
            file.seek(start + 8)
            parts = _parts(_matrix(kind, file.read(size)), order)
            for field in names[1:]:
                parts = _parts(parts[5 + _fields(parts, order).index(field)].body, order)
            stored = {element: dtype for dtype, (_, element) in _CODES.items()}[parts[3].kind]
            return np.frombuffer(parts[3].body, order + np.dtype(stored).str[1:])
    raise KeyError(names[0])


def write(result: Result) -> None:
    array, names = result.gather(), str(result.header.dataset).split("/")
    with atomic_path(result.path) as temporary, temporary.open("wb") as file:
        variables: dict[str, Any] = {}
        if result.original is not None:
            with result.original.open("rb") as original:
                if order := _byte_order(original.read(_PREAMBLE)):
                    _copy_replacing(original, file, order, names, array)
                    return
                original.seek(0)
                variables = scipy.io.loadmat(original)
        value: Any = array
        for field in reversed(names[1:]):
            value = {field: value}
        scipy.io.savemat(file, variables | {names[0]: value}, long_field_names=True)


def _version_4_listing(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    with path.open("rb") as file:
        return [(name, shape, matlab.CLASS_DTYPES.get(kind, "O")) for name, shape, kind in scipy.io.whosmat(file)]


def _byte_order(preamble: bytes) -> str | None:
    """Return struct's sign for the byte order, or None for version 4, which has no preamble."""
    if 0 in preamble[:4]:
        return None
    if len(preamble) < _PREAMBLE:
        raise EOFError("it ends within its header")
    return "<" if preamble.endswith(b"IM") else ">"


def _variables(file: BinaryIO, order: str) -> Iterator[tuple[int, int, int]]:
    """Yield the offset, type and size of each top-level element, with `file` at its body."""
    start = file.seek(_PREAMBLE)
    while tag := file.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        yield start, kind, size
        start = file.seek(start + 8 + size)


def _matrix(kind: int, body: bytes) -> memoryview:
    """Return the body of an array, or as much of it as `body` gives."""
    return memoryview(zlib.decompressobj().decompress(body))[8:] if kind == _COMPRESSED else memoryview(body)


def _parts(body: memoryview, order: str) -> list[_Element]:
    """Split an array into its flags, dimensions, name and contents."""
    parts, at = [], 0
    while at + 8 <= len(body):
        kind, size = struct.unpack_from(f"{order}II", body, at)
        if kind >> 16:  # up to four bytes fit in the tag itself
            parts.append(_Element(kind & 0xFFFF, body[at + 4 : at + 4 + (kind >> 16)]))
            size = 0
        else:
            parts.append(_Element(kind, body[at + 8 : at + 8 + size]))
        at += 8 + size + -size % 8
    return parts


def _flags(parts: list[_Element], order: str) -> int:
    return int(struct.unpack_from(f"{order}I", parts[0].body)[0]) if parts else 0


def _name(parts: list[_Element], order: str) -> str:
    return bytes(parts[1 if _flags(parts, order) & 0xFF == _OPAQUE else 2].body).decode("latin-1") if parts else ""


def _fields(parts: list[_Element], order: str) -> list[str]:
    (width,), names = struct.unpack(f"{order}i", parts[3].body), bytes(parts[4].body)
    return [names[at : at + width].partition(b"\0")[0].decode("latin-1") for at in range(0, len(names), width or 1)]


def _arrays(name: str, parts: list[_Element], order: str) -> Iterator[Dataset]:
    flags = _flags(parts, order)
    code = flags & 0xFF
    shape = () if code in (0, _OPAQUE) else tuple(np.frombuffer(parts[1].body, f"{order}i4").tolist())
    if code == _STRUCT and math.prod(shape) == 1:
        for field, part in zip(_fields(parts, order), parts[5:], strict=True):
            yield from _arrays(f"{name}/{field}", _parts(part.body, order), order)
        return
    dtype = next((dtype for dtype, codes in _CODES.items() if codes[0] == code), "U" if code == _CHAR else "O")
    if dtype in _CODES and flags & (_COMPLEX_FLAG | _LOGICAL_FLAG):
        dtype = "complex128" if flags & _COMPLEX_FLAG else "bool"
    yield Dataset(name, shape, np.dtype(dtype))


def _copy_replacing(original: BinaryIO, file: BinaryIO, order: str, names: list[str], array: Array) -> None:
    original.seek(0)
    file.write(preamble := original.read(_PREAMBLE))
    (subsystem,) = struct.unpack(f"{order}Q", preamble[_SUBSYSTEM])
    for start, kind, size in _variables(original, order):
        body = original.read(size)
        if start == subsystem:
            moved = file.tell()
            file.seek(_SUBSYSTEM.start)
            file.write(struct.pack(f"{order}Q", moved))
            file.seek(moved)
        elif _name(_parts(_matrix(kind, body[:_HEAD_BYTES]), order), order) == names[0]:
            body = _replaced(_matrix(kind, body), order, names[1:], array)
            if kind == _COMPRESSED:
                body = zlib.compress(struct.pack(f"{order}II", _MATRIX, len(body)) + body, 1)
        file.write(struct.pack(f"{order}II", kind, len(body)))
        file.write(body)


def _replaced(body: memoryview, order: str, fields: list[str], array: Array) -> bytes:
    """Return the body of an array, with `array` for its values or for those of a nested field."""
    parts = _parts(body, order)
    if fields:
        index = 5 + _fields(parts, order).index(fields[0])
        parts[index] = _Element(_MATRIX, memoryview(_replaced(parts[index].body, order, fields[1:], array)))
    else:
        logical = array.dtype == bool
        array_class, kind = _CODES["uint8" if logical else array.dtype.name]
        flags = _flags(parts, order) & ~(0xFF | _LOGICAL_FLAG) | array_class | _LOGICAL_FLAG * logical
        parts[0] = _Element(parts[0].kind, memoryview(struct.pack(f"{order}II", flags, 0)))
        parts[3] = _Element(kind, memoryview(array.astype(order + array.dtype.str[1:], copy=False).tobytes("F")))
    return b"".join(piece for part in parts for piece in _encoded(part, order))


def _encoded(element: _Element, order: str) -> tuple[bytes, memoryview, bytes]:
    size = len(element.body)
    if 0 < size <= 4:
        return struct.pack(f"{order}I", size << 16 | element.kind), element.body, bytes(4 - size)
    return struct.pack(f"{order}II", element.kind, size), element.body, bytes(-size % 8)
