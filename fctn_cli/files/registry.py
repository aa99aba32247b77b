"""The table of formats. A new format is a module in this package and one entry here.

The module provides `read(request) -> Stored`, `adapt(header, target) -> Header`, which says how the format
would store a result or refuses it, and `write(result)`. A container adds `list_datasets(path)`, and a format
that writes several files adds `outputs(path, header)`.
"""

import importlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from fctn_cli.errors import InputError
from fctn_cli.files.access import signatures
from fctn_cli.files.header import Header

MAT5_BYTES = 1 << 31  # MATLAB's limit for a variable before version 7.3


@dataclass(frozen=True)
class Format:
    name: str  # as reports and archives record it
    module: str  # within fctn_cli.files
    title: str
    suffixes: tuple[str, ...]  # the first is the default
    recognises: Callable[[Path, bytes], bool]  # given a file and its first bytes
    suits: Callable[[Header], bool] = lambda header: True  # decides between formats that share a suffix
    extra: str | None = None  # the optional library that it needs
    lossy: bool = False

    def load(self) -> ModuleType:
        try:
            return importlib.import_module(f"fctn_cli.files.{self.module}")
        except ImportError as error:
            if self.extra is None:
                raise
            raise InputError(
                f"{self.title} files need the {self.extra} library. Install it with: pip install {self.extra}"
            ) from error


def _magic(pattern: bytes) -> Callable[[Path, bytes], bool]:
    return lambda path, start: re.match(pattern, start, re.DOTALL) is not None


def _is_video(path: Path, start: bytes) -> bool:
    return signatures.video_container(start) is not None


def _needs_mat73(header: Header) -> bool:
    return header.format == "mat73" or header.nbytes >= MAT5_BYTES


def _is_map(header: Header) -> bool:
    bands_only = sum(n > 1 for n in header.canonical_shape[2:]) <= 1
    return header.format == "geotiff" or ("geotransform" in header.metadata and bands_only)


# The first match wins, so a format comes before the one that it is built on.
FORMATS = (
    Format(
        "netcdf", "formats.netcdf.variable", "NetCDF", signatures.NETCDF_SUFFIXES, signatures.is_netcdf, extra="netCDF4"
    ),
    Format("mat73", "formats.matlab.v73", "MATLAB 7.3", (".mat",), _magic(rb"MATLAB 7\.3"), suits=_needs_mat73),
    Format("hdf5", "formats.hdf5", "HDF5", signatures.HDF5_SUFFIXES, signatures.is_hdf5),
    Format("mat", "formats.matlab.v5", "MATLAB", (".mat",), signatures.is_mat),
    Format("npy", "formats.npy", "NPY", (".npy",), _magic(rb"\x93NUMPY")),
    Format("npz", "formats.npz", "NPZ", (".npz",), _magic(rb"PK(\x03\x04|\x05\x06)")),
    Format(
        "geotiff",
        "formats.tiff.geotiff",
        "GeoTIFF",
        (".tif", ".tiff"),
        signatures.is_geotiff,
        suits=_is_map,
        extra="rasterio",
    ),
    Format(
        "tiff",
        "formats.tiff.stack",
        "TIFF",
        (".tif", ".tiff", ".ome.tif", ".ome.tiff", ".btf"),
        _magic(signatures.TIFF),
    ),
    Format("nifti", "formats.nifti", "NIfTI", (".nii", ".nii.gz"), signatures.is_nifti, extra="nibabel"),
    Format("png", "formats.pictures.png", "PNG", (".png",), _magic(rb"\x89PNG\r\n")),
    Format("jpeg", "formats.pictures.jpeg", "JPEG", (".jpg", ".jpeg"), _magic(rb"\xff\xd8\xff"), lossy=True),
    Format("gif", "formats.pictures.gif", "GIF", (".gif",), _magic(rb"GIF8[79]a")),
    Format("bmp", "formats.pictures.bmp", "BMP", (".bmp",), _magic(rb"BM....\0\0\0\0")),
    Format(
        "video",
        "formats.pictures.video",
        "Video",
        (".mp4", ".m4v", ".mov", ".mkv", ".avi", ".y4m"),
        _is_video,
        lossy=True,
    ),
    Format("envi", "formats.envi.raster", "ENVI", (*signatures.ENVI_SUFFIXES, ".hdr"), signatures.is_envi),
    Format("frames", "stacks.frames", "A folder of frames", (".frames",), lambda path, start: False),
)


def format_named(name: str) -> Format:
    return next(entry for entry in FORMATS if entry.name == name)


def suffix_of(path: Path) -> str:
    """Return the suffix in lower case, with both parts of one like `.nii.gz`."""
    known = [suffix for entry in FORMATS for suffix in entry.suffixes if path.name.lower().endswith(suffix)]
    return max(known, key=len, default=path.suffix.lower())


def format_of_input(path: Path) -> Format:
    """Tell a file's format by its content, whatever its name."""
    if path.is_dir() or (not path.exists() and re.search(r"[*?[]", str(path))):
        return format_named("frames")
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Save the data to a file first.")
    with path.open("rb") as file:
        start = file.read(signatures.LENGTH)
    if not start:
        raise InputError(f"{path.name} is empty (0 bytes). Copy or export it again.")
    named = next((entry for entry in reversed(FORMATS) if suffix_of(path) in entry.suffixes), None)
    envi = format_named("envi")
    # Raw values can begin with any format's magic bytes. But a picture beside a header of the same name is a picture.
    for entry in (envi, *FORMATS) if suffix_of(path) in ("", *envi.suffixes) else FORMATS:
        if entry.recognises(path, start) and (entry is not envi or named in (None, envi)):
            return entry
    raise InputError(f"{path.name} {_why_unreadable(start, named)}.")


def _why_unreadable(start: bytes, named: Format | None) -> str:
    if start.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not the data. Fetch it with: git lfs pull"
    if start.startswith(b"\x0e\x03\x13\x01"):
        return "is HDF4, which fctn does not read. Convert it with h4toh5 or gdal_translate"
    if named is None:
        return "is in no format that fctn reads. Convert it to HDF5, NPY or TIFF"
    if named.name == "envi":
        return "has no ENVI header. Put a .hdr file that begins with the word ENVI beside the data"
    return f"is truncated or damaged, or is not {named.title} as its extension says. Copy or export it again"


def format_of_output(path: Path, header: Header) -> Format:
    suffix = suffix_of(path)
    if header.format == "frames" and path.is_dir():
        return format_named("frames")
    if not suffix and header.format in ("envi", "frames", "video", "gif"):  # as their inputs, or folders of frames
        return format_named("envi" if header.format == "envi" else "frames")
    for entry in FORMATS:
        if suffix in entry.suffixes and entry.suits(header):
            return entry
    choices = " ".join(dict.fromkeys(entry.suffixes[0] for entry in FORMATS))
    raise InputError(f"{path.name} has no extension that fctn can write. Use one of {choices}")
