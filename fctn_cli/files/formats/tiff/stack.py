"""TIFF pictures and stacks, and ImageJ and OME hyperstacks."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from fctn_cli.arrays import Array, Region
from fctn_cli.errors import InputError
from fctn_cli.files.access.attributes import numbers_of
from fctn_cli.files.access.failures import damaged
from fctn_cli.files.access.raw import RawArray
from fctn_cli.files.access.reading import Dataset, Request, Stored, check_length, shape_text, silence
from fctn_cli.files.access.regions import extent, whole
from fctn_cli.files.access.writing import Result, Target, stack_axes, unpacked, with_nodata
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.axes import ROLES, UNKNOWN
from fctn_cli.files.formats.pictures import common as pictures
from fctn_cli.files.formats.tiff import metadata as tiff_metadata
from fctn_cli.files.formats.tiff import spacing
from fctn_cli.files.header import Header
from fctn_cli.files.labels.units import seconds
from fctn_cli.files.metadata import stated

silence("tifffile")

LOADED_BYTES = 1 << 26  # a smaller compressed stack is decoded once, not again for every region
_LETTERS = {"row": "Y", "column": "X", "colour": "C", "band": "C", "depth": "Z", "time": "T", "other": "Q"}
_ROLES = {"Y": "row", "X": "column", "C": "band", "S": "band", "E": "band", "Z": "depth", "T": "time"}
_OME_DTYPES = ("bool", "uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
_PRIVATE_TAGS = 32768
_SOFTWARE = "fctn"
_GDAL_NODATA = 42113
_CLASSIC_BYTES = (1 << 32) - (1 << 26)  # past this, with room for the tags, offsets need BigTIFF


class _Pages:
    """A stack whose pages are decoded as regions need them."""

    def __init__(self, series: Any, leading: int) -> None:
        self._series, self._leading = series, leading

    def __getitem__(self, region: Region, /) -> Array:
        values, shape, leading = np.empty(extent(region), self._series.dtype), self._series.shape, self._leading
        for place in product(*map(range, values.shape[:leading])):
            index = [part.start + step for part, step in zip(region, place, strict=False)]
            page = self._series[int(np.ravel_multi_index(index, shape[:leading]))]
            values[place] = page.asarray(maxworkers=1).reshape(shape[leading:])[region[leading:]]
        return values


@contextmanager
def _strict(path: Path) -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and carries on with those that it has."""
    errors: list[logging.LogRecord] = []
    handler = logging.NullHandler(logging.ERROR)
    handler.handle = errors.append  # type: ignore[assignment,method-assign]
    logger = logging.getLogger("tifffile")
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    for record in errors:
        tag = re.search(r"TiffTag (\d+)", record.getMessage())
        if tag is None or int(tag[1]) < _PRIVATE_TAGS:  # a vendor's tag that cannot be read does no harm
            raise damaged(path, record.getMessage().rpartition("> ")[2])


def _series(file: tifffile.TiffFile) -> list[Any]:
    """Return the file's images without thumbnails. Pages that were saved one by one count as one stack."""
    found = [series for series in file.series if not series.keyframe.is_reduced] or list(file.series)
    alike = len({(series.shape, series.dtype) for series in found}) == 1
    if len(found) > 1 and alike and not file.is_ome and all(len(series) == 1 for series in found):
        first, pages = found[0], [series[0] for series in found]
        return [tifffile.TiffPageSeries(pages, (len(found), *first.shape), first.dtype, f"I{first.axes}")]
    return found


def _listing(found: list[Any]) -> list[Dataset]:
    return [Dataset(f"series{index}", series.shape, np.dtype(series.dtype)) for index, series in enumerate(found)]


def list_datasets(path: Path) -> list[Dataset]:
    with tifffile.TiffFile(path) as file:
        listing = _listing(_series(file))
    return listing if len(listing) > 1 else []


def read(request: Request) -> Stored:
    with _strict(request.path):
        file = request.resources.enter_context(tifffile.TiffFile(request.path))
        found = _series(file)
        series = _choose(request, found, file.is_ome)
        shape, page = series.shape, series.keyframe
        request.check_array(shape, np.dtype(series.dtype))
        data, files, resident = _data(request, file, series)
    rgb = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    axes, alpha = series.axes, None
    details = tiff_metadata.read(file, series, found.index(series))
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not (file.is_imagej or file.is_ome or file.is_shaped):
        # Outside microscopy, where a palette only tints intensities, the indices themselves mean nothing.
        request.check_fits((*shape, 3), np.uint8)
        palette = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        data, axes, rgb = palette.astype(np.uint8)[data[whole(shape)].astype(np.intp, copy=False)], f"{axes}S", True
        shape, resident = data.shape, data.nbytes
        details.pop("colormap", None)
    elif _has_alpha(series, rgb):
        request.check_fits(shape, series.dtype)
        axis, pixels = axes.index("S"), data[whole(shape)]
        plane = pixels.take(-1, axis)
        # tifffile labels any four channels as RGBA, so in its files alpha must also look like alpha.
        doubtful = rgb and file.is_shaped and page.software != _SOFTWARE
        if not doubtful or np.mean(plane == pictures.opaque(plane.dtype)) > 0.25:
            data = pixels.take(range(3) if rgb else 0, axis)
            shape, axes, resident = data.shape, axes if rgb else axes.replace("S", ""), pixels.nbytes
            alpha = pictures.Alpha(plane, axis if rgb else None)
    rgb = rgb and "S" in axes and shape[axes.index("S")] == 3
    roles = tuple("colour" if rgb and letter == "S" else _ROLES.get(letter, "other") for letter in axes)
    plane_axes = (axes.find("Y"), axes.find("X"))
    if file.is_shaped and "axes" not in file.shaped_metadata[0] and len(shape) > 2:  # type: ignore[index]
        roles = (UNKNOWN,) * len(shape)  # a bare array, which tifffile cut into pages wherever it ended
    nodata = page.tags.valueof(_GDAL_NODATA)
    calibration = spacing.read(details)
    steps = {role: step for role, step in calibration["spacing"].items() if role in roles}
    interval = steps["time"][0] * (seconds(steps["time"][1]) or 0) if "time" in steps else 0
    header = Header(
        "tiff",
        shape,
        roles,
        data.dtype if isinstance(data, np.ndarray) else series.dtype,
        fill=next(iter(numbers_of(nodata)), None),
        metadata=stated(
            alpha=bool(alpha) or None,
            frame_rate=1 / interval if interval else None,
            spacing=steps,
            date=calibration["date"],
            only_in={"tiff": ["that low values are white, so it will look like a negative"]}
            if page.photometric == 0
            else None,
            tiff=details | {"axes": axes, "rgb": rgb},
        ),
    )
    chunks = None
    if isinstance(data, _Pages):
        chunks = (1,) * _leading(axes) + shape[_leading(axes) :]
    return Stored(spacing.with_planes(header), data, files, resident, alpha, chunks=chunks, likely_plane=plane_axes)


def _choose(request: Request, found: list[Any], named: bool) -> Any:
    if not found:
        raise damaged(request.path, "it has no pages")
    if len(found) == 1:
        return found[0]
    listing = _listing(found)
    if request.dataset is None and not named:
        sizes = ", ".join(f"{item.name} is {shape_text(item.shape)} {item.dtype}" for item in listing[:4])
        raise InputError(
            f"{request.path.name} holds {len(found)} images, or frames of unequal size ({sizes}). "
            f"Choose one with {request.how_to_choose}."
        )
    if request.dataset is not None and request.dataset.isdecimal():
        request.dataset = f"series{request.dataset}"
    request.notes.append(f"{request.path.name} holds {len(found)} images. The result will hold only the one read.")
    return found[[item.name for item in listing].index(request.choose(listing))]


def _leading(axes: str) -> int:
    """Return how many axes count pages."""
    return min(index for letter in "YS" if (index := axes.find(letter)) >= 0)


def _data(request: Request, file: tifffile.TiffFile, series: Any) -> tuple[Any, list[Path], int]:
    """Return the values, the files that hold them, and the bytes kept in memory."""
    path, shape = request.path, series.shape
    if not series.is_multifile and series.dataoffset is not None and series.keyframe.is_final:
        dtype = series.dtype.newbyteorder(file.byteorder)
        return request.raw_array(path, shape, dtype, series.dataoffset), [path], 0
    files = {path: None}
    for page in series:
        if page is None:
            raise damaged(path, "a page or a companion file is missing")
        holder = Path(page.parent.filehandle.path) if series.is_multifile else path
        check_length(holder, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))
        files[holder] = None
    leading = _leading(series.axes)
    if series.nbytes > LOADED_BYTES and len(files) == 1 < len(series) == math.prod(shape[:leading]):
        request.check_fits(shape[leading:], series.dtype)
        return _Pages(series, leading), [path], 0
    request.check_fits(shape, series.dtype)
    return series.asarray(maxworkers=1).reshape(shape), list(files), series.nbytes


def _has_alpha(series: Any, rgb: bool) -> bool:
    page = series.keyframe
    declared = tuple(page.extrasamples) in ((tifffile.EXTRASAMPLE.ASSOCALPHA,), (tifffile.EXTRASAMPLE.UNASSALPHA,))
    return declared and series.dtype.kind == "u" and page.samplesperpixel == (4 if rgb else 2)


def adapt(header: Header, target: Target) -> Header:
    header = replace(unpacked(header), dataset=None, units=None)
    converted = header.format != "tiff"
    if converted:
        header = _as_pages(header, hyperstack=".ome." in target.path.name.lower())
    if ".ome." in target.path.name.lower() and "ome" not in header.metadata["tiff"]:
        header = _as_ome(header, target)
    elif converted and spacing.is_known(header) and re.fullmatch("T?Z?C?YX", header.metadata["tiff"]["axes"]):
        header = header.with_metadata(tiff=header.metadata["tiff"] | spacing.for_imagej(header))
    if header.metadata.get("alpha") and header.dtype.kind == "u":
        return header
    return with_nodata(header.with_metadata(alpha=None), target)


def _as_pages(header: Header, hyperstack: bool) -> Header:
    """Keep the axis order if it is pages × rows × columns × samples, and otherwise make it so."""
    axes = [(role, n) for role, n in zip(header.axes, header.shape, strict=True) if n > 1 or role in ROLES[:2]]
    roles = [role for role, _ in axes]
    row = roles.index("row")
    if hyperstack or roles[row + 1 : row + 2] != ["column"] or len(roles) > row + 3 or axes[-1][1] >= 1 << 16:
        stack = stack_axes(header)
        samples = [stack.pop(0)] if stack and stack[0] == ("colour", 3) else []
        stack.sort(key=lambda item: -ROLES.index(item[0]))
        axes, row = [*stack, *zip(ROLES, header.canonical_shape[:2], strict=False), *samples], len(stack)
    letters = "".join(_LETTERS[role] for role, _ in axes[: row + 2]) + "S" * (len(axes) - row - 2)
    rgb = letters.endswith("S") and axes[-1] == ("colour", 3)
    alpha = header.metadata.get("alpha") if rgb or "S" not in letters else None
    header = header.with_metadata(tiff={"axes": letters, "rgb": rgb}, alpha=alpha)
    return header.rearranged([n for _, n in axes], [role for role, _ in axes])


def _as_ome(header: Header, target: Target) -> Header:
    details = header.metadata["tiff"]
    axes = details["axes"]
    for letter in (letter for letter in "TZC" if letter not in axes):
        axes = re.sub("[^TZCYXS]", letter, axes, count=1)
    if not re.fullmatch("[TZC]*S?YXS?", axes) or len(set(axes)) < len(axes) or header.dtype.name not in _OME_DTYPES:
        raise target.cannot_hold(f"{shape_text(header.shape)} {header.dtype} values as OME-TIFF", ".tif or .h5")
    return header.with_metadata(tiff=details | {"axes": axes, "new_ome": True})


def write(result: Result) -> None:
    header, details = result.header, result.header.metadata["tiff"]
    axes, shape, alpha = details["axes"], list(header.shape), header.metadata.get("alpha")
    if alpha and "S" in axes:
        shape[axes.index("S")] += 1
    elif alpha:
        axes, shape = f"{axes}S", [*shape, 2]
    file_options, options = tiff_metadata.options(header, axes)
    options |= {"shape": shape, "dtype": header.dtype, "photometric": "rgb" if details["rgb"] else "minisblack"}
    options["software"] = _SOFTWARE
    if "photometric" in details:
        options["photometric"] = details["photometric"]
    if "colormap" in options and not file_options["imagej"]:
        options["photometric"] = "palette"
    if "S" in axes:
        options["planarconfig"] = "separate" if axes.index("S") < axes.index("Y") else "contig"
        options["extrasamples"] = ["unassalpha"] if alpha else None
    if header.fill is not None:
        options["extratags"].append((_GDAL_NODATA, "s", 0, str(header.fill), False))
    bigtiff = math.prod(shape) * header.dtype.itemsize > _CLASSIC_BYTES and not file_options["imagej"]
    with atomic_path(result.path) as temporary:
        with tifffile.TiffWriter(temporary, bigtiff=bigtiff, **file_options) as writer:
            if alpha or options["compression"] or header.dtype == bool:
                writer.write(_pages(result), maxworkers=1, **options)
                return
            offset, _ = writer.write(None, returnoffset=True, **options)  # type: ignore[misc]
        with temporary.open("r+b") as file:
            result.fill(RawArray(file, shape, header.dtype.newbyteorder(file_options["byteorder"]), offset).allocate())


def _pages(result: Result) -> Iterator[Array]:
    header, axes = result.header, result.header.metadata["tiff"]["axes"]
    leading = _leading(axes)
    for index, (page, missing) in zip(np.ndindex(header.shape[:leading]), result.frames(leading), strict=True):
        if header.metadata.get("alpha"):
            if "S" not in axes:
                page, missing = page[..., None], None if missing is None else missing[..., None]
            channel = axes.index("S") - leading if "S" in axes else 2
            missing = None if missing is None else np.moveaxis(missing, channel, -1)
            plane = [n for axis, n in enumerate(page.shape) if axis != channel]
            region = (*(slice(i, i + 1) for i in index), *whole(plane))
            alpha = pictures.opacity(result, region, missing, page.dtype)
            page = np.concatenate([page, np.expand_dims(alpha.reshape(plane), channel)], channel)
        yield page
