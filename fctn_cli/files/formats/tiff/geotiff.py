"""GeoTIFF, through GDAL, as rows × columns × bands [× dates]."""

import ctypes
import math
import zlib
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.rpc import RPC
from rasterio.transform import Affine
from rasterio.windows import Window

from fctn_cli.arrays import Array, Region
from fctn_cli.errors import InputError
from fctn_cli.files.access import signatures
from fctn_cli.files.access.attributes import numbers_of
from fctn_cli.files.access.failures import disk_errors
from fctn_cli.files.access.reading import Request, Stored, no_warnings, silence, with_band_dates
from fctn_cli.files.access.regions import extent, sampled
from fctn_cli.files.access.writing import Result, Target, as_bands, is_dated_bands, widened, with_nodata
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats import sentinel2
from fctn_cli.files.formats.pictures import common as pictures
from fctn_cli.files.formats.tiff import dated_bands
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates
from fctn_cli.files.metadata import Changes, stated

silence("rasterio")

CACHE_BYTES = 1 << 25  # GDAL's default is a twentieth of the machine, whatever the job is allowed
_LOSSLESS = ("lzw", "deflate", "zstd", "lzma", "packbits")
_DATE_TAGS = (  # TIFFTAG_DATETIME is not among them: it says when the file was made
    *("ACQUISITION_DATE", "ACQUISITIONDATETIME", "ACQUISITION_TIME", "DATE_ACQUIRED", "SENSING_TIME"),
    *("PRODUCT_START_TIME", "RANGEBEGINNINGDATE", "TIME_COVERAGE_START", "NC_GLOBAL#TIME_COVERAGE_START"),
)


@lru_cache
def _silence_libtiff() -> None:
    """GDAL leaves a failed write to libtiff's own handler, which prints. The failure is raised all the same."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(rasterio._base.__file__).TIFFSetErrorHandler(None)  # the loader searches its libraries too


def alone() -> rasterio.Env:
    """Hide the files beside a raster from GDAL, which opens overviews and masks with any driver, remote ones too."""
    return rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", GDAL_PAM_ENABLED=False, GDAL_CACHEMAX=CACHE_BYTES)


class Bands:
    """Some bands of a raster, or with `masks` their validity. `indexes` has an axis for each past the columns."""

    def __init__(self, raster: Any, indexes: Any, masks: bool = False) -> None:
        self._read, self._indexes = raster.read_masks if masks else raster.read, np.asarray(indexes)

    def __getitem__(self, region: Region, /) -> Array:
        with alone():
            try:
                if len(region) == 2:
                    return np.asarray(self._read(self._indexes.item(0), window=_window(region)))
                values = self._read(self._indexes[region[2:]].ravel().tolist(), window=_window(region))
                return np.moveaxis(values, 0, -1).reshape(extent(region))
            except rasterio.errors.RasterioIOError as error:
                raise OSError(str(error.__cause__ or error)) from error  # the cause has GDAL's reason


def _window(region: Region) -> Window:
    return Window.from_slices(*region[:2])


def _open_pixels(request: Request, path: Path) -> Any:
    with alone():
        raster = rasterio.open(path, driver="GTiff")
        request.resources.callback(raster.close)
        if raster.tags(ns="OVERVIEWS"):
            raise InputError(f"{path.name} refers to overviews elsewhere. Save a plain copy with gdal_translate.")
    return raster


def read(request: Request) -> Stored:
    path = request.path
    raster = _open_pixels(request, path)
    dtype = np.dtype("complex64" if "complex" in raster.dtypes[0] else raster.dtypes[0])
    request.check_array(raster.shape, dtype)
    has_alpha = raster.count > 1 and raster.colorinterp[-1] == ColorInterp.alpha
    count = raster.count - has_alpha
    # A second look takes in world files and .aux.xml. It asks for no pixels, so it opens no other raster.
    with rasterio.open(path, driver="GTiff") as described:
        header = header_of(described, count, dtype)
    files, plane = [path, *signatures.geotiff_sidecars(path)], None
    with alone():
        if has_alpha:
            plane = Bands(raster, [raster.count])
        elif MaskFlags.per_dataset in raster.mask_flag_enums[0]:
            plane = Bands(raster, [1], masks=True)
        elif (mask_path := path.with_name(f"{path.name}.msk")).is_file():
            plane = Bands(_open_pixels(request, mask_path), [1])
            files.append(mask_path)
    flags: Changes = {
        "alpha": has_alpha or None,
        "alpha_kind": dtype.kind if has_alpha else None,
        "opaque": _opaque(plane, raster.shape) if plane and has_alpha and dtype.kind != "u" else None,
        "mask_band": (plane is not None and not has_alpha) or None,
    }
    if plane is None:
        header = dated_bands.unfolded(header)
    stored = Stored(
        header.with_metadata(**flags),
        Bands(raster, np.arange(1, count + 1).reshape(header.shape[2:] or 1, order="F")),
        files,
        alpha=plane and pictures.Alpha(plane, 2 if count > 1 else None),
        chunks=(*raster.block_shapes[0], *header.shape[2:]),
    )
    return sentinel2.as_band(stored)


def header_of(raster: Any, count: int, dtype: np.dtype[Any]) -> Header:
    colours = [colour.name for colour in raster.colorinterp[:count]]
    scales, offsets, units = raster.scales[:count], raster.offsets[:count], raster.units[:count]
    uniform = len(set(scales)) == len(set(offsets)) == 1 and scales[0] != 0
    band_tags = [
        {key: value for key, value in raster.tags(band).items() if not key.startswith("STATISTICS_")}
        for band in range(1, count + 1)
    ]
    wavelengths = numbers_of([tags.get("wavelength", "") for tags in band_tags])
    points, points_crs = raster.gcps
    profile, structure = raster.profile, raster.tags(ns="IMAGE_STRUCTURE")
    creation = {key: profile[key] for key in ("interleave", "compress") if key in profile}
    if profile.get("tiled") and not any(n % 16 for n in raster.block_shapes[0]):
        creation |= {key: profile[key] for key in ("tiled", "blockxsize", "blockysize")}
    if creation.get("compress", "lzw") not in _LOSSLESS:
        creation["compress"] = "deflate"
    details = {
        "creation": creation,
        "predictor": int(structure.get("PREDICTOR", 0)),
        "colours": colours,
        "tags": raster.tags(),
        "band_tags": band_tags if any(band_tags) else None,
        "units": list(units) if len(set(units)) > 1 else None,
        "nodata": str(raster.nodata) if raster.nodata is not None and not math.isfinite(raster.nodata) else None,
        "gcps": [[point.row, point.col, point.x, point.y, point.z] for point in points],
        "rpcs": raster.rpcs and raster.rpcs.to_gdal(),
        "colormap": [list(rgba) for rgba in raster.colormap(1).values()] if colours == ["palette"] else None,
    }
    crs = raster.crs or points_crs
    role = "colour" if colours == ["red", "green", "blue"] else "band"
    ndim = 3 if count > 1 else 2
    names = {"gcps": "the control points", "rpcs": "the rational polynomial coefficients"}
    only_here = [words for key, words in names.items() if details[key]]
    tags = {key.upper(): value for key, value in (raster.tags(ns="IMAGERY") | raster.tags()).items()}
    calendar = dates.calendar_named(tags.get("CALENDAR"))
    date = next((day for key in _DATE_TAGS if (day := dates.parse(tags.get(key, ""), calendar)) is not None), None)
    nodata = raster.nodata
    if nodata is not None and dtype.kind != "f" and math.isfinite(nodata):
        nodata = math.trunc(nodata)  # as GDAL's mask does
    header = Header(
        "geotiff",
        (raster.height, raster.width, count)[:ndim],
        ("row", "column", role)[:ndim],
        dtype,
        units=(units[0] or None) if len(set(units)) == 1 else None,
        scale=scales[0] if uniform else 1.0,
        offset=offsets[0] if uniform else 0.0,
        fill=nodata,
        metadata=stated(
            crs=crs.to_wkt() if crs else None,
            geotransform=None if raster.transform.is_identity else list(raster.transform.to_gdal()),
            band_names=[name or "" for name in raster.descriptions[:count]] if any(raster.descriptions) else None,
            wavelengths=wavelengths if np.isfinite(wavelengths).all() else None,
            wavelength_units=band_tags[0].get("wavelength_units"),
            band_scales=None if uniform else list(scales),
            band_offsets=None if uniform else list(offsets),
            date=None if date is None else dates.text(date, calendar),
            calendar=calendar,
            classes="a colour table" if _has_classes(details["colormap"]) else None,
            gdal_nodata=True,
            only_in={"geotiff": only_here} if only_here else None,
            geotiff={key: value for key, value in details.items() if value},
        ),
    )
    return dated_bands.with_netcdf_times(with_band_dates(header), band_tags, raster.tags())


def _has_classes(colormap: list[list[int]] | None) -> bool:
    """A ramp of greys only displays measurements."""
    return colormap is not None and any(
        entry[:3] != [index] * 3 for index, entry in enumerate(colormap[:256]) if entry[3]
    )


def adapt(header: Header, target: Target) -> Header:
    converted = header.format != target.format
    if is_dated_bands(header):
        axes = [axis for rank, axis in enumerate(header.order) if rank < 2 or header.shape[axis] > 1]
        header = header.rearranged([header.shape[axis] for axis in axes], [header.axes[axis] for axis in axes])
        header = header.with_metadata(alpha=None, mask_band=None)
    else:
        header = as_bands(header, target)
    header = widened(header, "uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64")
    metadata: dict[str, Any] = {**header.metadata, "gdal_nodata": True}
    if header.dtype.kind not in ("u", metadata.get("alpha_kind")):  # a result that became floats has NaN instead
        metadata["alpha"] = None
    if converted:
        count, details = math.prod(header.shape[2:]), metadata.get("geotiff", {})
        unfit = [name for name in ("colours", "band_tags", "units") if len(details.get(name, ())) != count]
        metadata["geotiff"] = {name: value for name, value in details.items() if name not in unfit}
        if "crs" in metadata and not _holds(metadata["crs"]):
            metadata["crs"] = None
    header = replace(header, dataset=None, metadata=stated(**metadata))
    return header if metadata.get("alpha") or metadata.get("mask_band") else with_nodata(header, target)


@lru_cache
def _holds(crs: str) -> bool:
    """GeoTIFF's keys cannot say every system: a rotated pole, for one."""
    with alone(), rasterio.MemoryFile() as file:
        try:
            file.open("GTiff", 1, 1, 1, crs, Affine.scale(2), "uint8").close()
        except rasterio.errors.CRSError:
            return False
        with file.open() as raster:
            return bool(raster.crs)


def _opaque(alpha: Bands, shape: tuple[int, int]) -> int | None:
    """Signed and float alpha has no standard. Return the file's own value for opaque, if it is a customary one."""
    most = sampled(alpha, shape).max()
    return int(most) if most in (1, 255) else None


def write(result: Result) -> None:
    _silence_libtiff()
    header = result.header
    bands = list(range(1, math.prod(header.shape[2:]) + 1))
    with (
        atomic_path(result.path) as temporary,
        disk_errors(temporary, header.nbytes),
        alone(),
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        no_warnings(),
    ):
        written = 0
        with rasterio.open(temporary, "w", **_profile(result, len(bands))) as raster:
            _describe(raster, dated_bands.folded(header), bands)
            chunks = (*raster.block_shapes[0], *header.shape[2:])
            for region in result.regions(chunks):
                values, window = result.physical(region), _window(region)
                values = values.reshape(*values.shape[:2], -1, order="F") if values.ndim > 3 else values
                stored = np.ascontiguousarray(np.moveaxis(np.atleast_3d(header.encode(values)), -1, 0))
                raster.write(stored, bands, window=window)
                written = zlib.crc32(stored.data, written)
                if header.metadata.get("alpha"):
                    alpha = pictures.opacity(result, region[:2], np.isnan(values), header.dtype)
                    raster.write(alpha, raster.count, window)
                elif header.metadata.get("mask_band"):
                    raster.write_mask(~np.isnan(np.atleast_3d(values)).any(-1), window)
        # GDAL reports no failure of the writes that it puts off until closing, so only reading back finds a full disk.
        found = 0
        with rasterio.open(temporary, driver="GTiff") as raster:
            for region in result.regions(chunks):
                found = zlib.crc32(raster.read(bands, window=_window(region)).data, found)
        if found != written:
            raise OSError(f"{result.path.name} does not read back as it was written")


def _profile(result: Result, count: int) -> dict[str, Any]:
    header, metadata = result.header, result.header.metadata
    details = metadata.get("geotiff", {})
    nodata = header.fill
    if nodata is None and header.dtype.kind == "f" and (result.has_missing or "nodata" in details):
        nodata = math.nan
    rgb = details.get("colours", [])[:3] == ["red", "green", "blue"] or (count == 3 and "colour" in header.axes)
    profile = {
        "driver": "GTiff",
        "height": header.shape[0],
        "width": header.shape[1],
        "count": count + bool(metadata.get("alpha")),
        "dtype": header.dtype.name,
        "nodata": nodata,
        "crs": metadata.get("crs"),
        "photometric": "rgb" if rgb else "minisblack",
        "bigtiff": "if_safer",
        **details.get("creation", {}),
    }
    if "geotransform" in metadata:
        profile["transform"] = Affine.from_gdal(*metadata["geotransform"])
    elif "gcps" in details:
        profile["gcps"] = [GroundControlPoint(*point) for point in details["gcps"]]
    if "rpcs" in details:
        profile["rpcs"] = RPC.from_gdal(details["rpcs"])
    if "predictor" in details:
        profile["predictor"] = details["predictor"]
    return profile


def _describe(raster: Any, header: Header, bands: list[int]) -> None:
    metadata, details = header.metadata, header.metadata.get("geotiff", {})
    spare = raster.count - len(bands)
    if "colormap" in details and header.dtype.kind == "u":
        raster.write_colormap(1, dict(enumerate(map(tuple, details["colormap"]))))
    elif "palette" not in (colours := details.get("colours", [c.name for c in raster.colorinterp[: len(bands)]])):
        raster.colorinterp = [ColorInterp[name] for name in (*colours, *["alpha"] * spare)]
    if header.packed or "band_scales" in metadata:
        scales = np.array(metadata.get("band_scales", [1.0] * len(bands)))
        offsets = np.array(metadata.get("band_offsets", 0.0))
        scales, offsets = (scales * header.scale).tolist(), (scales * header.offset + offsets).tolist()
        raster.scales, raster.offsets = [*scales, *[1.0] * spare], [*offsets, *[0.0] * spare]
    raster.update_tags(**{key: value for key, value in details.get("tags", {}).items() if key not in ("bidx", "ns")})
    tagged = {key.upper() for key in details.get("tags", {})}.intersection(_DATE_TAGS)
    if header.date is not None and not tagged and not dates.parse_all(metadata.get("band_names", ()), header.calendar):
        raster.update_tags(ACQUISITION_DATE=dates.text(header.date, header.calendar))
    if header.calendar:
        raster.update_tags(CALENDAR=header.calendar)
    for band, unit in zip(bands, details.get("units") or [header.units] * len(bands), strict=True):
        if unit:
            raster.set_band_unit(band, unit)
    for band, name in zip(bands, metadata.get("band_names", []), strict=False):
        raster.set_band_description(band, name)
    for band, wavelength in zip(bands, metadata.get("wavelengths", []), strict=False):
        units = {"wavelength_units": metadata["wavelength_units"]} if "wavelength_units" in metadata else {}
        raster.update_tags(band, wavelength=wavelength, **units)
    for band, tags in zip(bands, details.get("band_tags", []), strict=False):
        raster.update_tags(band, **{key: value for key, value in tags.items() if key not in ("bidx", "ns")})
