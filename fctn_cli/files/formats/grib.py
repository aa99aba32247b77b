"""GRIB 1 and 2, through GDAL, as [time ×] [level ×] [member ×] rows × columns. They are only read."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio

from fctn_cli.arrays import Array, Region
from fctn_cli.cube import DATE_UNITS
from fctn_cli.files.access.attributes import numbers_of
from fctn_cli.files.access.reading import Dataset, Request, Stored
from fctn_cli.files.access.regions import Transposed
from fctn_cli.files.formats.tiff import geotiff
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates
from fctn_cli.files.metadata import stated

PADDING = 1 << 16  # bytes, which is more than any block to which a file is filled up
_LEVEL_UNITS = {"ISBL": "Pa", "HTGL": "m", "GPML": "m", "DBLL": "m"}  # by GDAL's word for the kind of level


class _Message(NamedTuple):
    band: int
    day: float  # for which it is valid
    level: float
    tags: dict[str, str]


@contextmanager
def _as_stored() -> Iterator[None]:
    """GDAL would turn kelvins into degrees Celsius, and would cache 100 MB besides the job's memory."""
    with geotiff.alone(), rasterio.Env(GRIB_NORMALIZE_UNITS="NO", GRIB_CACHEMAX=geotiff.CACHE_BYTES >> 20):
        yield


class _Bands(geotiff.Bands):
    def __getitem__(self, region: Region, /) -> Array:
        with _as_stored():
            return super().__getitem__(region)


def _variables(raster: Any) -> dict[str, list[_Message]]:
    """Return the messages of each quantity, on each kind of level."""
    groups = defaultdict(list)
    for band in raster.indexes:
        tags = raster.tags(band)
        level, _, kind = tags.get("GRIB_SHORT_NAME", "").rpartition("-")
        seconds, height = (
            (*numbers_of(text.split()[:1]), 0.0)[0]
            for text in (tags.get("GRIB_VALID_TIME", ""), level[:1] + level[1:].replace("-", " "))  # a layer has two
        )
        key = tags.get("GRIB_ELEMENT", "unknown"), kind, tags.get("GRIB_COMMENT")
        groups[key].append(_Message(band, seconds / dates.DAY_SECONDS, height, tags))
    elements, used, variables = Counter(key[0] for key in groups), Counter[str](), {}
    for (element, kind, _), messages in groups.items():
        name = "_".join((element if elements[element] == 1 else f"{element} {kind}").replace("/", " ").split())
        used[name] += 1
        variables[name if used[name] == 1 else f"{name}~{used[name]}"] = messages
    return variables


def _listing(raster: Any, variables: dict[str, list[_Message]]) -> list[Dataset]:
    return [Dataset(name, (len(own), *raster.shape), np.dtype(raster.dtypes[0])) for name, own in variables.items()]


def list_datasets(path: Path) -> list[Dataset]:
    with _as_stored(), rasterio.open(path, driver="GRIB") as raster:
        return _listing(raster, _variables(raster))


def read(request: Request) -> Stored:
    _check_whole(request.path)
    with _as_stored():
        raster = rasterio.open(request.path, driver="GRIB")
        request.resources.callback(raster.close)
        variables = _variables(raster)
        messages = variables[name := request.choose(_listing(raster, variables))]
        nodata = [value for each in messages if (value := raster.nodatavals[each.band - 1]) is not None]
    days, levels, bands = _arranged(messages)
    if absent := np.count_nonzero(bands == 0):
        request.warnings.append(f"{absent} of the {bands.size} fields of {name} have no message, and count as missing.")
    if bands.shape[2] > 1:
        request.notes.append(f"{name} has {bands.shape[2]} messages for one time and level. Taking them as bands.")
    roles = [role for role, n in zip(("time", "depth", "band"), bands.shape, strict=True) if n > 1]
    bands, tags = bands.squeeze(), messages[0].tags
    header = Header(
        "grib",
        (*bands.shape, *raster.shape),
        (*roles, "row", "column"),
        np.dtype(raster.dtypes[0]),
        dataset=name,
        units=tags.get("GRIB_UNIT", "").strip("[]-") or None,
        fill=next(iter(nodata), None),
        sentinels=tuple(nodata),
        metadata=stated(
            crs=raster.crs.to_wkt() if raster.crs else None,
            geotransform=None if raster.transform.is_identity else list(raster.transform.to_gdal()),
            date=None if "time" in roles else dates.text(days[0]),
            attributes={"long_name": tags.get("GRIB_COMMENT", name).rpartition(" [")[0] or name},
        ),
    )
    kind = tags.get("GRIB_SHORT_NAME", "").rpartition("-")[2]
    unit = "hPa" if "[hPa]" in (raster.descriptions[messages[0].band - 1] or "") else _LEVEL_UNITS.get(kind)
    for role, values, units in (("time", days, DATE_UNITS), ("depth", levels, unit)):
        header = header.with_axis(roles.index(role), values, units) if role in roles else header
    data = Transposed(_Bands(raster, np.where(bands, bands, messages[0].band)), (*range(2, 2 + len(roles)), 0, 1))
    present = np.broadcast_to((bands > 0)[..., None, None], header.shape) if absent else None
    return Stored(header, data, [request.path], alpha=present, chunks=(*(1 for _ in roles), *raster.shape))


def _arranged(messages: list[_Message]) -> tuple[list[float], list[float], Array]:
    """Return the dates, the levels, and GDAL's band for each date, level and repeat, or 0 where there is none."""
    cells = defaultdict(list)
    for message in messages:
        cells[message.day, message.level].append(message.band)
    days, levels = (sorted(set(each)) for each in zip(*cells, strict=True))
    bands = np.zeros((len(days), len(levels), max(map(len, cells.values()))), int)
    for (day, level), own in cells.items():
        bands[bisect_left(days, day), bisect_left(levels, level), : len(own)] = own
    return days, levels, bands


def _check_whole(path: Path) -> None:
    """GDAL passes over a last message that is cut short. Each ends in 7777, and a file may be padded after that."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - PADDING, 0))
        if not file.read().rstrip(b"\0 \r\n\3").endswith(b"7777"):
            raise EOFError("its last message has no end")
