"""The table of the formats in which one dataset is stored, and the choice of one for a file.

A new format is a module that meets `protocol.FormatModule`, and one entry here. Each entry imports its module by
a plain statement inside a function: that is lazy, and mypy checks the module against the Protocol.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Concatenate, ParamSpec

from fctn_cli.errors import InputError
from fctn_cli.files.access import folders, signatures
from fctn_cli.files.access.wheels import check_own_hdf5
from fctn_cli.files.access.writing import is_dated_bands
from fctn_cli.files.formats.protocol import Driver, Format
from fctn_cli.files.header import Header

MAT5_BYTES = 1 << 31  # MATLAB's limit for a variable before version 7.3
FRAMES_SUFFIX = ".frames"  # of a folder that holds a result as a stack of files
GRIB_SUFFIXES = (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2", ".gb2")
VIRTUAL = "a virtual raster, which can point anywhere and is not followed. Make a GeoTIFF of it with gdal_translate"
DICOM_SUFFIXES = (".dcm", ".dicom", ".ima")
FORMATS: list[Format] = []  # the first match wins, so a format comes before the one that it is built on

Facts = ParamSpec("Facts")
Importer = Callable[[], Driver]


def _as_decorator(make: Callable[Concatenate[Importer, Facts], Format]) -> Callable[Facts, Callable[[Importer], None]]:
    """Return a decorator that takes a format's facts, and adds them to the table with the function that follows."""
    return lambda *facts, **named: lambda importer: FORMATS.append(make(importer, *facts, **named))


_entry = _as_decorator(Format)


def _magic(pattern: bytes) -> Callable[[Path, bytes], bool]:
    return lambda path, start: re.match(pattern, start, re.DOTALL) is not None


def _is_video(path: Path, start: bytes) -> bool:
    return signatures.video_container(start) is not None


def _needs_mat73(header: Header) -> bool:
    return header.format == "mat73" or header.nbytes >= MAT5_BYTES


def _is_map(header: Header) -> bool:
    bands_only = sum(n > 1 for n in header.canonical_shape[2:]) <= 1
    return header.format == "geotiff" or ("geotransform" in header.metadata and (bands_only or is_dated_bands(header)))


def _is_archive(path: Path, start: bytes) -> bool:
    if not signatures.is_hdf5(path, start) and not start.startswith(b"fctn"):
        return False
    from fctn_cli.compression.archive import is_archive

    return is_archive(path)


@_entry("archive", "fctn's archives", (".fctn.h5",), _is_archive, written_as=".h5")
def _archive() -> Driver:
    import fctn_cli.files.archive.reader as reader

    return Driver(reader, list_datasets=reader.list_datasets)


@_entry("netcdf", "NetCDF", signatures.NETCDF_SUFFIXES, signatures.is_netcdf, extra="netCDF4")
def _netcdf() -> Driver:
    import fctn_cli.files.formats.netcdf.variable as variable

    check_own_hdf5("netCDF4")
    return Driver(variable, variable, variable.list_datasets)


@_entry("mat73", "MATLAB 7.3", (".mat",), _magic(rb"MATLAB 7\.3"), suits=_needs_mat73)
def _mat73() -> Driver:
    import fctn_cli.files.formats.matlab.v73 as v73

    return Driver(v73, v73, v73.list_datasets)


@_entry("hdf5", "HDF5", signatures.HDF5_SUFFIXES, signatures.is_hdf5)
def _hdf5() -> Driver:
    import fctn_cli.files.formats.hdf5 as hdf5

    check_own_hdf5("h5py")
    return Driver(hdf5, hdf5, hdf5.list_datasets)


@_entry("hdf4", "HDF4", (".hdf4", ".h4", ".he4", ".he2"), _magic(rb"\x0e\x03\x13\x01"), extra="pyhdf", written_as=".nc")
def _hdf4() -> Driver:
    import fctn_cli.files.formats.hdf4 as hdf4

    return Driver(hdf4, list_datasets=hdf4.list_datasets)


@_entry("mat", "MATLAB", (".mat",), signatures.is_mat)
def _mat() -> Driver:
    import fctn_cli.files.formats.matlab.v5 as v5

    return Driver(v5, v5, v5.list_datasets)


@_entry("npy", "NPY", (".npy",), _magic(rb"\x93NUMPY"))
def _npy() -> Driver:
    import fctn_cli.files.formats.npy as npy

    return Driver(npy, npy)


@_entry("npz", "NPZ", (".npz",), _magic(rb"PK(\x03\x04|\x05\x06)"))
def _npz() -> Driver:
    import fctn_cli.files.formats.npz as npz

    return Driver(npz, npz, npz.list_datasets)


@_entry("mrc", "MRC", signatures.MRC_SUFFIXES, signatures.is_mrc, extra="mrcfile")
def _mrc() -> Driver:
    import fctn_cli.files.formats.mrc as mrc

    return Driver(mrc, mrc)


@_entry(
    "dicom",
    "DICOM",
    DICOM_SUFFIXES,
    folders.is_dicom,
    lambda path: folders.holds_dicom(path, input_suffixes().difference(DICOM_SUFFIXES)),
    extra="pydicom",
    written_as=".nii.gz",
)
def _dicom() -> Driver:  # before TIFF, whose header a DICOM preamble may hold
    import fctn_cli.files.formats.dicom.series as series

    return Driver(series, list_datasets=series.list_datasets)


@_entry("geotiff", "GeoTIFF", (".tif", ".tiff"), signatures.is_geotiff, suits=_is_map, extra="rasterio")
def _geotiff() -> Driver:
    import fctn_cli.files.formats.tiff.geotiff as geotiff

    return Driver(geotiff, geotiff)


@_entry("tiff", "TIFF", (".tif", ".tiff", ".ome.tif", ".ome.tiff", ".btf"), _magic(signatures.TIFF))
def _tiff() -> Driver:
    import fctn_cli.files.formats.tiff.stack as stack

    return Driver(stack, stack, stack.list_datasets)


@_entry("nifti", "NIfTI", (".nii", ".nii.gz"), signatures.is_nifti, extra="nibabel")
def _nifti() -> Driver:
    import fctn_cli.files.formats.nifti as nifti

    return Driver(nifti, nifti, outputs=nifti.outputs)


@_entry("png", "PNG", (".png",), _magic(rb"\x89PNG\r\n"))
def _png() -> Driver:
    import fctn_cli.files.formats.pictures.png as png

    return Driver(png, png)


@_entry("jpeg", "JPEG", (".jpg", ".jpeg"), _magic(rb"\xff\xd8\xff"), lossy=True)
def _jpeg() -> Driver:
    import fctn_cli.files.formats.pictures.jpeg as jpeg

    return Driver(jpeg, jpeg)


@_entry("gif", "GIF", (".gif",), _magic(rb"GIF8[79]a"))
def _gif() -> Driver:
    import fctn_cli.files.formats.pictures.gif as gif

    return Driver(gif, gif)


@_entry("bmp", "BMP", (".bmp",), _magic(rb"BM....\0\0\0\0"))
def _bmp() -> Driver:
    import fctn_cli.files.formats.pictures.bmp as bmp

    return Driver(bmp, bmp)


@_entry("video", "Video", (".mp4", ".m4v", ".mov", ".mkv", ".avi", ".y4m"), _is_video, lossy=True)
def _video() -> Driver:
    import fctn_cli.files.formats.pictures.video as video

    return Driver(video, video)


@_entry("jpeg2000", "JPEG 2000", (".jp2",), _magic(rb"\0\0\0\x0cjP  \r\n|\xff\x4f\xff\x51"), extra="rasterio")
def _jpeg2000() -> Driver:
    import fctn_cli.files.formats.jpeg2000 as jpeg2000

    return Driver(jpeg2000, jpeg2000)


@_entry("grib", "GRIB", GRIB_SUFFIXES, signatures.is_grib, extra="rasterio", written_as=".nc")
def _grib() -> Driver:
    import fctn_cli.files.formats.grib as grib

    return Driver(grib, list_datasets=grib.list_datasets)


@_entry("netpbm", "PGM or PPM", (".pnm", ".pgm", ".ppm"), _magic(rb"P[2356]\s"))
def _netpbm() -> Driver:
    import fctn_cli.files.formats.pictures.netpbm as netpbm

    return Driver(netpbm, netpbm)


@_entry("webp", "WebP", (".webp",), _magic(rb"RIFF....WEBP"))
def _webp() -> Driver:
    import fctn_cli.files.formats.pictures.others as others

    return Driver(others, others)


@_entry("picture", "TGA, PCX or another picture", tuple(signatures.PICTURES), signatures.is_picture, written_as=".png")
def _picture() -> Driver:
    import fctn_cli.files.formats.pictures.others as others

    return Driver(others)


@_entry(
    "zarr",
    "Zarr",
    (".zarr", ".ome.zarr"),
    recognises_folder=lambda path: folders.zarr_marker(path) is not None,
    extra="zarr",
    is_store=True,
)
def _zarr() -> Driver:
    import fctn_cli.files.formats.zarr as zarr

    return Driver(zarr, zarr, zarr.list_datasets, zarr.outputs)


@_entry("envi", "ENVI", (*signatures.ENVI_SUFFIXES, ".hdr"), signatures.is_envi)
def _envi() -> Driver:
    import fctn_cli.files.formats.envi.raster as raster

    return Driver(raster, raster, outputs=raster.outputs)


def input_suffixes() -> set[str]:
    return {FRAMES_SUFFIX, *(suffix for entry in FORMATS for suffix in entry.suffixes)}


def suffix_of(path: Path) -> str:
    """Return the suffix in lower case, with both parts of one like `.nii.gz`."""
    name = path.name.lower()
    known = [suffix for entry in FORMATS for suffix in entry.suffixes if name.endswith(suffix)]
    return max(known, key=len, default=path.suffix.lower())


def format_of_input(path: Path) -> Format:
    """Tell the format of a file or a store by its content, whatever its name."""
    if path.is_dir() and (store := next((entry for entry in FORMATS if entry.recognises_folder(path)), None)):
        return store
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Save the data to a file first.")
    with path.open("rb") as file:
        start = file.read(signatures.LENGTH)
    if not start:
        raise InputError(f"{path.name} is empty (0 bytes). Copy or export it again.")
    suffix = suffix_of(path)
    named = next((entry for entry in reversed(FORMATS) if suffix in entry.suffixes), None)
    envi = next(entry for entry in FORMATS if entry.name == "envi")
    # Raw values can begin with any format's magic bytes. But a picture beside a header of the same name is a picture.
    for entry in (envi, *FORMATS) if suffix in ("", *envi.suffixes) else FORMATS:
        if entry.recognises(path, start) and (entry is not envi or named in (None, envi)):
            return entry
    raise InputError(f"{path.name} {_why_unreadable(start, named)}.")


def _why_unreadable(start: bytes, named: Format | None) -> str:
    if start.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not the data. Fetch it with: git lfs pull"
    if re.search(rb"<(VRTDataset|GDALTileIndexDataset)\b", start):
        return f"is not {named.title}, but {VIRTUAL}" if named else f"is {VIRTUAL}"
    if named is None:
        return "is in no format that fctn reads. Convert it to HDF5, NPY or TIFF"
    if named.name == "envi":
        return "has no ENVI header. Put a .hdr file that begins with the word ENVI beside the data"
    return f"is truncated or damaged, or is not {named.title} as its extension says. Copy or export it again"


def format_of_output(path: Path, header: Header) -> Format:
    suffix = suffix_of(path)
    if not suffix and header.format == "envi":  # named as its input may be
        suffix = signatures.ENVI_SUFFIXES[0]
    for entry in FORMATS:
        if suffix in entry.suffixes and entry.suits(header):
            return entry
    choices = " ".join(dict.fromkeys(entry.result_suffix() for entry in FORMATS))
    raise InputError(f"{path.name} has no extension that fctn can write. Use one of {choices} {FRAMES_SUFFIX}")


def plan_output(path: Path, header: Header, has_missing: bool) -> tuple[Format, Header]:
    """Return the format of the file `path`, and `header` as that format will store it."""
    entry = format_of_output(path, header)
    return entry, entry.adapt(header, path, has_missing)
