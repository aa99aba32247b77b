"""JPEG 2000, through GDAL and OpenJPEG, as rows × columns × bands. Results are lossless."""

from dataclasses import replace
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp

from fctn_cli.arrays import Array, Region
from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.access.reading import Request, Stored
from fctn_cli.files.access.writing import Result, Target, as_bands, widened, with_nodata
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats import sentinel2
from fctn_cli.files.formats.pictures import common as pictures
from fctn_cli.files.formats.tiff import geotiff
from fctn_cli.files.header import Header
from fctn_cli.files.metadata import Changes

TILE = 1024  # as in Sentinel-2's bands
_DRIVER = "JP2OpenJPEG"
_END = b"\xff\xd9"  # of a code stream
_PACKING = ("scale_factor", "add_offset", "_FillValue")  # JPEG 2000 has no place for them but GDAL's box of tags


class _Bands(geotiff.Bands):
    """GDAL would decode on every core of the machine, and would then leave a tile that fails as zeros."""

    def __getitem__(self, region: Region, /) -> Array:
        with rasterio.Env(GDAL_NUM_THREADS=1):
            return super().__getitem__(region)


def read(request: Request) -> Stored:
    path = request.path
    with geotiff.alone(), rasterio.Env(GDAL_NUM_THREADS=1):
        raster = rasterio.open(path, driver=_DRIVER)
        request.resources.callback(raster.close)
    has_alpha = raster.count > 1 and raster.colorinterp[-1] == ColorInterp.alpha
    count, dtype = raster.count - has_alpha, np.dtype(raster.dtypes[0])
    with rasterio.open(path, driver=_DRIVER) as described:  # with any world file or .aux.xml
        header = geotiff.header_of(described, count, dtype)
        bits = int(described.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 0))
    details = header.metadata["geotiff"]
    tags = {key: value for key, value in details.get("tags", {}).items() if key not in _PACKING}
    metadata: Changes = {
        "alpha": has_alpha or None,
        "bits": bits or None,
        "geotiff": details | {"tags": tags, "creation": {}},
    }
    header = replace(header, format="jpeg2000").with_metadata(**metadata)
    if any(key in details.get("tags", {}) for key in _PACKING):
        header = attrs.with_cf(header, details["tags"])
    alpha = pictures.Alpha(_Bands(raster, [raster.count]), 2 if count > 1 else None) if has_alpha else None
    chunks = (*raster.block_shapes[0], *header.shape[2:])
    return sentinel2.as_band(
        Stored(header, _Bands(raster, np.arange(1, count + 1)), [path], alpha=alpha, chunks=chunks)
    )


def adapt(header: Header, target: Target) -> Header:
    own = header.format == "jpeg2000"
    header = widened(as_bands(header, target), "uint8 uint16 int16 float64")
    if header.dtype.kind == "f" or (header.packed and not own):
        raise target.cannot_hold("these values, only whole numbers of up to 16 bits", ".tif")
    if target.has_missing and not header.metadata.get("alpha"):
        if not (own and header.nodata):
            raise target.cannot_hold("missing values", ".tif")
        header = with_nodata(header, target)
    if own and (bits := header.metadata.get("bits")):  # a larger value would wrap round
        low = -(1 << bits - 1) if header.dtype.kind == "i" else 0
        header = replace(header, valid_range=(low, low + (1 << bits) - 1))
    metadata: Changes = {"mask_band": None, "bits": header.metadata.get("bits") if own else None}
    if not own:
        metadata["geotiff"] = {"tags": header.metadata.get("geotiff", {}).get("tags", {})}
    return replace(header, dataset=None, fill=header.fill if own else None).with_metadata(**metadata)


def write(result: Result) -> None:
    """GDAL encodes only from another raster, so the values pass through a GeoTIFF on disk."""
    header = result.header
    declared = {"scale_factor": header.scale, "add_offset": header.offset} if header.packed else {}
    declared |= {} if header.fill is None else {"_FillValue": header.fill}
    details = header.metadata.get("geotiff", {})
    details = details | {"tags": details.get("tags", {}) | declared, "creation": {"tiled": True}}
    options: dict[str, Any] = {"codec": "JP2", "reversible": True, "quality": 100, "write_metadata": True}
    options |= {"blockxsize": TILE, "blockysize": TILE}
    # GDAL's GeoJP2 box loses the sign of a grid that runs south to north, and its GMLJP2 box does not.
    options["geojp2"] = header.metadata.get("geotransform", [0])[-1] <= 0
    if "bits" in header.metadata:
        options["nbits"] = header.metadata["bits"]
    with atomic_path(result.path) as temporary:
        plain = temporary.with_name(temporary.stem + "-tiff.part")
        try:
            geotiff.write(replace(result, path=plain, header=header.with_metadata(geotiff=details)))
            with geotiff.alone(), rasterio.Env(GDAL_NUM_THREADS=1):
                rasterio.shutil.copy(plain, temporary, driver=_DRIVER, **options)
        except rasterio._err.CPLE_BaseError as error:
            raise OSError(f"{result.path.name} could not be written: {error}") from error
        finally:
            plain.unlink(missing_ok=True)
        with temporary.open("rb") as file:
            file.seek(-len(_END), 2)
            if file.read() != _END:  # GDAL reports no failure of the last write
                raise OSError(f"{result.path.name} could not be written whole. Is the disk full?")
