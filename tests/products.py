"""Small rasters, laid out and named as satellite products are."""

from datetime import date, timedelta
from pathlib import Path

import netCDF4
import numpy as np
import rasterio

DATES = [date(2022, 5, 1) + timedelta(days) for days in (0, 5, 15, 20)]
DAYS = tuple(float((day - date(1970, 1, 1)).days) for day in DATES)


def picture(level, shape=(12, 16), dtype="uint16"):
    """Values that tell the file, the row and the column."""
    return (1000 * level + 1 + np.arange(np.prod(shape)).reshape(shape) % 999).astype(dtype)


def raster(path, values, size=10, west=5e5, crs="EPSG:32633", nodata=None, grid=None, tags=None, **properties):
    path, values = Path(path), np.reshape(values, (-1, *np.shape(values)[-2:]))
    path.parent.mkdir(parents=True, exist_ok=True)
    grid = grid or rasterio.Affine(size, 0, west, 0, -size, 4e6)
    driver = "JP2OpenJPEG" if path.suffix == ".jp2" else "GTiff"
    lossless = {"reversible": True, "quality": 100} if path.suffix == ".jp2" else {}
    with rasterio.open(path, "w", driver, *values.shape[::-1], crs, grid, values.dtype, nodata, **lossless) as file:
        file.write(values)
        file.update_tags(**tags or {})
        for name, value in properties.items():
            setattr(file, name, value)
    return path


def pixels(path):
    with rasterio.open(path) as file:
        return file.read().squeeze()


def netcdf(path, values, days=None, lat=None, lon=None, transposed=False, others=None, **attributes):
    """A variable `v` of [time ×] lat × lon. Days that are one number are a scalar coordinate."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    rows, columns = values.shape[-2:]
    axes = {
        "time": (days, "days since 1970-01-01"),
        "lat": (np.arange(rows) / 2 if lat is None else lat, "degrees_north"),
        "lon": (np.arange(columns) / 2 if lon is None else lon, "degrees_east"),
    }
    with netCDF4.Dataset(path, "w") as file:
        for name, (coordinates, units) in axes.items():
            if coordinates is not None:
                dimensions = [file.createDimension(name, len(coordinates))] if np.ndim(coordinates) else []
                file.createVariable(name, "f8", dimensions).units = units
                file[name][...] = coordinates
        dimensions = ("time", *(("lon", "lat") if transposed else ("lat", "lon")))[-values.ndim :]
        for name, array in {"v": values, **(others or {})}.items():
            file.createVariable(name, array.dtype, dimensions)[...] = array.swapaxes(-1, -2) if transposed else array
        file["v"].setncatts(attributes | ({"coordinates": "time"} if days is not None and values.ndim == 2 else {}))
    return path


def safe_product(folder, day, values, offset=0, suffix=".jp2"):
    """A Sentinel-2 L2A product with two bands, and clouds along the diagonal."""
    stamp = f"{day:%Y%m%d}T100031"
    root = Path(folder, f"S2A_MSIL2A_{stamp}_N0{400 if offset else 301}_R122_T33UUP_{day:%Y%m%d}T130000.SAFE")
    classes = np.where(np.eye(*values.shape), 9, 4).astype("u1")
    for name, layer in {"B04": values + offset, "B08": values + offset, "SCL": classes}.items():
        raster(root / f"GRANULE/L2A_T33UUP/IMG_DATA/R10m/T33UUP_{stamp}_{name}_10m{suffix}", layer)
    offsets = "".join(f'<BOA_ADD_OFFSET band_id="{band}">{-offset}</BOA_ADD_OFFSET>' for band in range(13))
    quantification = "<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>"
    (root / "MTD_MSIL2A.xml").write_text(f"<Product>{quantification}{offsets if offset else ''}</Product>")
    return root
