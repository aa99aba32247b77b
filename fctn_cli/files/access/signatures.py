"""Tell formats apart where a few magic bytes are not enough, without loading their libraries."""

import re
import struct
import zlib
from pathlib import Path

from fctn_cli.files.formats.envi import header_text as envi_header

LENGTH = 1024  # how much of a file's start the tests are given
GZIP = b"\x1f\x8b\x08"
TIFF = rb"II[*+]\0|MM\0[*+]"
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx", ".hspy", ".emd", ".h5oina", ".hd5", ".hf5")
ENVI_SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".envi")
MRC_SUFFIXES = (".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali")
PICTURES = {  # the first bytes are too weak a sign without the suffix
    ".tga": rb".[\0\1][\1\2\3\x09\x0a\x0b]",
    ".pcx": rb"\x0a[\0\2\3\5]",
    ".pbm": rb"P[14]\s",
    ".pfm": rb"Pf\s",
    ".qoi": rb"qoif",
    ".ras": rb"\x59\xa6\x6a\x95",
    ".psd": rb"8BPS",
    ".dds": rb"DDS ",
    ".ico": rb"\0\0\1\0",
}

_HDF5 = b"\x89HDF\r\n\x1a\n"
_GEO_TAGS = {33550, 33922, 34264, 34735, 42112, 50844}  # scale, tie points, matrix, keys, GDAL's metadata, RPCs
_VIDEO = {
    "mov": rb"....(ftyp|moov|mdat|wide|free)",
    "avi": rb"RIFF....AVI ",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "yuv4mpegpipe": rb"YUV4MPEG2",
}


def start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(LENGTH)


def is_glob(path: Path) -> bool:
    return re.search(r"[*?[]", str(path)) is not None and not path.exists()


def is_hdf5(path: Path, start: bytes) -> bool:
    """The signature may follow a user block of 512 bytes, or of 1024, 2048 and so on."""
    offset, size = 0, path.stat().st_size
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return True
            offset = max(512, 2 * offset)
    return False


def is_netcdf(path: Path, start: bytes) -> bool:
    """NetCDF 4 is HDF5, so there the name decides."""
    classic = start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")
    return classic or (start.startswith(_HDF5) and path.suffix.lower() in NETCDF_SUFFIXES)


def is_mat(path: Path, start: bytes) -> bool:
    if start.startswith(b"MATLAB") or start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return True
    version_4 = re.match(rb"[\0-\x34]\0\0\0|\0\0[\3\4].", start, re.DOTALL)  # it begins with a small type code
    return path.suffix.lower() == ".mat" and version_4 is not None


def _unzipped(start: bytes) -> bytes:
    try:
        return zlib.decompressobj(31).decompress(start, LENGTH) if start.startswith(GZIP) else start
    except zlib.error:
        return b""


def is_mrc(path: Path, start: bytes) -> bool:
    """Files from before 2000, and many from microscopes, lack the mark. They begin with three sides and a mode."""
    unmarked = path.suffix.lower() in MRC_SUFFIXES and re.match(rb"(..\0\0){3}[\0-\x10]\0\0\0", start, re.DOTALL)
    return _unzipped(start)[208:212] in (b"MAP ", b"MAP\0") or bool(unmarked)


def is_grib(path: Path, start: bytes) -> bool:
    """A bulletin's heading may come before the first message."""
    return re.match(rb"[\0-\x7f]{0,200}?GRIB...[\1\2]", start, re.DOTALL) is not None


def is_picture(path: Path, start: bytes) -> bool:
    magic = PICTURES.get(path.suffix.lower())
    return magic is not None and re.match(magic, start, re.DOTALL) is not None


def is_nifti(path: Path, start: bytes) -> bool:
    return _nifti_magic(_unzipped(start)) or nifti_header_of(path) is not None


def _nifti_magic(start: bytes) -> bool:
    return start[344:348] in (b"n+1\0", b"ni1\0") or start[4:8] in (b"n+2\0", b"ni2\0")


def nifti_header_of(path: Path) -> Path | None:
    if path.suffix.lower() != ".img":
        return None
    header = path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")
    return header if header.is_file() and _nifti_magic(start_of(header)) else None


def is_envi_header(start: bytes) -> bool:
    return envi_header.decode(start).lstrip().upper().startswith("ENVI")


def envi_header_of(path: Path) -> Path | None:
    names = (stem + suffix for stem in (path.name, path.stem) for suffix in (".hdr", ".HDR", ".Hdr"))
    return next(
        (file for name in names if _is_file(file := path.with_name(name)) and is_envi_header(start_of(file))), None
    )


def is_envi(path: Path, start: bytes) -> bool:
    return is_envi_header(start) or envi_header_of(path) is not None


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # the name with a suffix added may be too long
        return False


def geotiff_sidecars(path: Path) -> list[Path]:
    world_files = [path.with_suffix(suffix) for suffix in (".tfw", ".TFW", ".tifw", ".wld")]
    return list(filter(_is_file, [*world_files, path.with_name(f"{path.name}.aux.xml")]))


def is_geotiff(path: Path, start: bytes) -> bool:
    """Look for geographic tags on the first page, or for a world file."""
    if not re.match(TIFF, start):
        return False
    order, big = "<" if start.startswith(b"II") else ">", b"+" in start[2:4]
    offset, count, entry = (f"{order}8xQ", f"{order}Q", 20) if big else (f"{order}4xI", f"{order}H", 12)
    with path.open("rb") as file:
        try:
            file.seek(struct.unpack_from(offset, start)[0])
            (entries,) = struct.unpack(count, file.read(struct.calcsize(count)))
            tags = {struct.unpack_from(f"{order}H", file.read(entry))[0] for _ in range(min(entries, 4096))}
        except (struct.error, OSError, ValueError):
            return False
    return bool(tags & _GEO_TAGS) or any(file.suffix != ".xml" for file in geotiff_sidecars(path))


def video_container(start: bytes) -> str | None:
    """Return the name of FFmpeg's demuxer."""
    return next((name for name, magic in _VIDEO.items() if re.match(magic, start, re.DOTALL)), None)
