"""ENVI rasters: raw values beside a text header, seen as rows × columns × bands whatever the interleave."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fctn_cli.errors import InputError
from fctn_cli.files.access import signatures
from fctn_cli.files.access.attributes import numbers_of
from fctn_cli.files.access.raw import RawArray
from fctn_cli.files.access.reading import Request, Stored
from fctn_cli.files.access.writing import Result, Target, as_bands, unpacked, widened, with_nodata
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats.envi import header_text as envi_header
from fctn_cli.files.header import Header

_DTYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_LAYOUTS = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_DERIVED = ("samples", "lines", "bands", "header offset", "data type", "data ignore value")


def read(request: Request) -> Stored:
    data_path, header_path = _pair(request.path)
    fields = envi_header.read_fields(header_path)

    def wrong(name: str, expected: str) -> InputError:
        found = f"'{name} = {' '.join(fields[name].split())[:40]}'" if name in fields else f"no '{name}'"
        return InputError(f"{header_path.name} has {found}. Set it to {expected}.")

    def whole_number(name: str, default: str = "") -> int:
        numbers = numbers_of(fields.get(name, default).partition(";")[0])
        if not numbers or not numbers[0].is_integer() or numbers[0] < 0:
            raise wrong(name, "a whole number")
        return int(numbers[0])

    shape = [whole_number(name) for name in ("lines", "samples", "bands")]
    interleave = fields.get("interleave", "bsq" if shape[2] == 1 else "").partition(";")[0].strip().lower()
    code, byte_order = whole_number("data type"), whole_number("byte order", "0")
    if interleave not in _LAYOUTS:
        raise wrong("interleave", "bsq, bil or bip")
    if code not in _DTYPES:
        raise wrong("data type", f"one of {', '.join(map(str, _DTYPES))}")
    if byte_order > 1:
        raise wrong("byte order", "0 (little-endian) or 1 (big-endian)")
    for name in ("file compression", "major frame offsets", "minor frame offsets"):
        if any(numbers_of(envi_header.items_of(fields.get(name, "")))):
            raise InputError(f"{header_path.name} uses '{name}', which fctn does not read. Save it as plain ENVI.")
    ignore = envi_header.items_of(fields.get("data ignore value", "").partition(";")[0])
    if len(ignore) > 1 or len(numbers_of(ignore)) != len(ignore):
        raise wrong("data ignore value", "one number, with a point for decimals")
    dtype = np.dtype("<>"[byte_order] + _DTYPES[code])
    request.check_array(shape, dtype)
    shape, layout = _without_single_band(shape, interleave)
    data = request.raw_array(data_path, shape, dtype, whole_number("header offset", "0"), layout)
    if (spare := data_path.stat().st_size - data.end) > 0:
        request.notes.append(f"{data_path.name} is {spare:,} bytes longer than its header declares. Check the header.")
    fields |= {"interleave": interleave, "byte order": str(byte_order)}
    header = Header(
        "envi",
        tuple(shape),
        ("row", "column", "band")[: len(shape)],
        dtype,
        units=fields.get("data units"),
        fill=next(iter(numbers_of(ignore)), None),
        metadata=_metadata(fields, math.prod(shape[2:])),
    )
    return Stored(header, data, [data_path, header_path], layout=layout)


def _pair(path: Path) -> tuple[Path, Path]:
    """Return the data file and the header, given either."""
    if path.suffix.lower() != ".hdr":
        header_path = signatures.envi_header_of(path)
        if header_path is None:
            raise InputError(f"{path.name} is an ENVI header. Give it its data file's name, with the extension .hdr.")
        return path, header_path
    suffixes = ("", *signatures.ENVI_SUFFIXES, ".bin", ".cube", ".sli")
    names = [path.stem + case(suffix) for suffix in suffixes for case in (str.lower, str.upper)]
    if data_path := next((file for name in names if (file := path.with_name(name)).is_file()), None):
        return data_path, path
    raise InputError(f"{path.name} has no data file beside it, such as {path.stem}.img. Copy both to one folder.")


def _without_single_band(shape: list[int], interleave: str) -> tuple[list[int], tuple[int, ...]]:
    return (shape, _LAYOUTS[interleave]) if shape[2] > 1 else (shape[:2], (0, 1))


def _metadata(fields: dict[str, str], bands: int) -> dict[str, Any]:
    wavelengths = numbers_of(envi_header.items_of(fields.get("wavelength", "")))
    names = envi_header.items_of(fields.get("band names", ""))
    return {
        **envi_header.georeferencing(fields),
        "wavelengths": wavelengths if len(wavelengths) == bands and np.isfinite(wavelengths).all() else None,
        "wavelength_units": fields.get("wavelength units"),
        "band_names": names if len(names) == bands else None,
        "nan_is_nodata": fields.get("data ignore value", "").lower() == "nan" or None,
        "envi": {name: value for name, value in fields.items() if name not in _DERIVED},
    }


def adapt(header: Header, target: Target) -> Header:
    header = with_nodata(unpacked(as_bands(header, target)), target)
    return replace(widened(header, "uint8 int16 uint16 int32 uint32 int64 uint64 float32 float64"), dataset=None)


def outputs(path: Path, header: Header) -> list[Path]:
    if path.suffix.lower() == ".hdr":
        named_in_full = Path(path.stem).suffix.lower() in signatures.ENVI_SUFFIXES or path.with_suffix("").is_file()
        return [path.with_suffix("" if named_in_full else ".img"), path]
    appended = path.with_name(f"{path.name}.hdr")  # readers prefer it, so an old one must not stay
    return [path, appended if appended.exists() else path.with_suffix(".hdr")]


def write(result: Result) -> None:
    header = result.header
    data_path, header_path = outputs(result.path, header)
    fields = _fields(header)
    if (named := data_path.suffix.lower()[1:]) in _LAYOUTS:
        fields["interleave"] = named
    dtype = header.dtype.newbyteorder(">" if int(fields["byte order"]) else "<")
    layout = _LAYOUTS[fields["interleave"]] if len(header.shape) == 3 else None
    # The header is renamed last, so that whoever finds it finds the data too.
    with atomic_path(header_path) as text, atomic_path(data_path) as data, data.open("w+b") as file:
        result.fill(RawArray(file, header.shape, dtype, 0, layout).allocate())
        text.write_text("ENVI\n" + "".join(f"{name} = {value}\n" for name, value in fields.items()), "utf-8")


def _fields(header: Header) -> dict[str, Any]:
    metadata = header.metadata
    fields = {
        "samples": header.shape[1],
        "lines": header.shape[0],
        "bands": math.prod(header.shape[2:]),
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": next(code for code, dtype in _DTYPES.items() if header.dtype == dtype),
        "interleave": "bsq",
        "byte order": 0,
        "data ignore value": "NaN" if header.fill is None and metadata.get("nan_is_nodata") else header.fill,
        "data units": header.units,
        **(metadata.get("envi") or _translated(metadata)),
    }
    return {name: value for name, value in fields.items() if value is not None}


def _translated(metadata: dict[str, Any]) -> dict[str, Any]:
    lists = {"wavelength": metadata.get("wavelengths"), "band names": metadata.get("band_names")}
    return {
        **envi_header.map_fields(metadata),
        "wavelength units": metadata.get("wavelength_units"),
        **{name: envi_header.braced(items) for name, items in lists.items() if items},
    }
