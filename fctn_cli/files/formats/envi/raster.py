"""ENVI rasters: raw values beside a text header, seen as rows × columns × bands whatever the interleave."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.errors import InputError
from fctn_cli.files.access import signatures
from fctn_cli.files.access.attributes import numbers_of
from fctn_cli.files.access.failures import plain_errors
from fctn_cli.files.access.raw import RawArray
from fctn_cli.files.access.reading import Request, Stored, with_band_dates
from fctn_cli.files.access.writing import Result, Target, as_bands, unpacked, widened, with_nodata
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats.envi import header_text as envi_header
from fctn_cli.files.formats.envi import map_info
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates
from fctn_cli.files.metadata import Metadata, stated

_DTYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_LAYOUTS = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_DERIVED = ("samples", "lines", "bands", "header offset", "data type", "data ignore value")
_CALIBRATION = {"band_scales": ("data gain values", 1.0), "band_offsets": ("data offset values", 0.0)}
_PER_BAND = ("bbl", "fwhm", "wavelength", "band names", "data gain values", "data offset values")
_ONLY_HERE = {"bbl": "the bad band list", "reflectance scale factor": "the reflectance scale factor"}


class _GoodBands:
    """The bad band list as an opacity: 0 throughout each band that it marks."""

    def __init__(self, good: list[float]) -> None:
        self._good = np.reshape(good, (1, 1, -1))

    def __getitem__(self, region: Region, /) -> Array:
        return self._good[:, :, region[2]]


def read(request: Request) -> Stored:
    data_path, header_path = _pair(request.path)
    with plain_errors(header_path):
        fields = envi_header.parse_fields(header_path.read_bytes())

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
    good = _per_band(fields, "bbl", math.prod(shape[2:])) or [1]
    alpha = _GoodBands(good) if any(good) and not all(good) else None  # a list of only zeros was never filled in
    if alpha:
        request.notes.append(
            f"{header_path.name} lists {good.count(0)} of {len(good)} bands as bad, which count as missing. "
            "To use their values, remove its bbl field."
        )
    return Stored(with_band_dates(header), data, [data_path, header_path], alpha=alpha, layout=layout)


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


def _per_band(fields: dict[str, str], name: str, bands: int) -> list[float] | None:
    numbers = numbers_of(envi_header.items_of(fields.get(name, "")))
    return numbers if len(numbers) == bands and np.isfinite(numbers).all() else None


def _metadata(fields: dict[str, str], bands: int) -> Metadata:
    names, calendar = envi_header.items_of(fields.get("band names", "")), dates.calendar_named(fields.get("calendar"))
    date = dates.parse(fields.get("acquisition time", ""), calendar)
    place = map_info.georeferencing(fields)
    only_here = [
        words
        for name, words in _ONLY_HERE.items()
        if not set(numbers_of(envi_header.items_of(fields.get(name, "")))) <= {1}
    ]
    if "map info" in fields and not place["crs"] and not re.match(r"\W*arbitrary", fields["map info"], re.IGNORECASE):
        only_here.append("the map projection, which rasterio is absent for or does not know")
    calibration: dict[str, Any] = {
        key: _per_band(fields, name, bands) or [same] * bands for key, (name, same) in _CALIBRATION.items()
    }
    calibrated = any(set(calibration[key]) != {same} for key, (_, same) in _CALIBRATION.items())
    return stated(
        **place,
        **(calibration if calibrated else {}),
        wavelengths=_per_band(fields, "wavelength", bands),
        wavelength_units=fields.get("wavelength units"),
        band_names=names if len(names) == bands else None,
        date=None if date is None else dates.text(date, calendar),
        calendar=calendar,
        classes="the file type Classification" if "classif" in fields.get("file type", "").lower() else None,
        nan_is_nodata=fields.get("data ignore value", "").lower() == "nan" or None,
        gdal_nodata=True,
        only_in={"envi": only_here} if only_here else None,
        envi={name: value for name, value in fields.items() if name not in _DERIVED},
    )


def adapt(header: Header, target: Target) -> Header:
    converted = header.format != target.format
    header = with_nodata(unpacked(as_bands(header, target)), target)
    header = widened(header, "uint8 int16 uint16 int32 uint32 int64 uint64 float32 float64")
    metadata: dict[str, Any] = {**header.metadata, "gdal_nodata": True}
    if converted:
        own, bands = metadata.get("envi", {}), math.prod(header.shape[2:])
        own = {
            name: text
            for name, text in own.items()
            if name not in _PER_BAND or len(envi_header.items_of(text)) == bands
        }
        place = map_info.map_fields(metadata) or {name: own[name] for name in map_info.MAP_FIELDS if name in own}
        metadata["envi"] = own | place | _translated(header)
        if "map info" not in place:
            metadata |= {"geotransform": None, "crs": metadata.get("crs") if place else None}
    return replace(header, dataset=None, metadata=stated(**metadata))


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
        **metadata.get("envi", {}),
    }
    return {name: value for name, value in fields.items() if value is not None}


def _translated(header: Header) -> dict[str, Any]:
    metadata = header.metadata
    lists: dict[str, Any] = {"wavelength": metadata.get("wavelengths"), "band names": metadata.get("band_names")}
    lists |= {name: metadata.get(key) for key, (name, _) in _CALIBRATION.items()}
    return {
        "wavelength units": metadata.get("wavelength_units"),
        "calendar": header.calendar,
        "acquisition time": None if header.date is None else dates.text(header.date, header.calendar),
        **{name: envi_header.braced(items) for name, items in lists.items() if items},
    }
