"""What a result would lose in another format, and data that no restoration can keep.

No format lists what it holds. A corner of the result is written and read back, and the two headers are compared.
"""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import DATE_UNITS, Axis
from fctn_cli.errors import InputError
from fctn_cli.files.access.reading import Request, no_warnings
from fctn_cli.files.access.writing import Result
from fctn_cli.files.cropping import cropped
from fctn_cli.files.header import Header
from fctn_cli.files.labels import dates, maps, sidecars
from fctn_cli.files.labels.affines import affine_of
from fctn_cli.files.labels.units import metres, seconds
from fctn_cli.files.lineup import PLANE
from fctn_cli.files.registry import FORMATS, format_of_input, plan_output, suffix_of

CORNER_SIDE = 16  # rows and columns: the least picture that every video codec takes
CORNER_DEPTH = 5  # along the other axes, where 3 or 4 would pass for colours
SAME_PLACE = 0.02  # of a step: formats round coordinates to float32, and frame times to their clock
_VOXEL_SIZE = "the voxel size"


def check_measurements(header: Header, name: str) -> None:
    """Refuse class codes, between which interpolation and lossy compression would make classes that do not exist."""
    if cause := header.metadata.get("classes"):
        raise InputError(
            f"{name} holds classes, not measurements (it has {cause}), and values between classes mean nothing. "
            "Use it as a --mask, or if the values are measurements, save them without that."
        )


def conversion_notes(path: str | Path, header: Header, *, has_missing: bool = False) -> list[str]:
    """Return a line that names what `header` says and a result at `path` will not, if there is any such thing."""
    path = Path(path)
    entry, adapted = plan_output(path, header, has_missing)
    if entry.name == header.format and adapted.metadata.get(entry.name) == header.metadata.get(entry.name):
        return []  # the result is written like its input
    sides = (CORNER_SIDE if role in PLANE else CORNER_DEPTH for role in header.axes)
    corner = cropped(header, tuple(slice(0, min(side, n)) for side, n in zip(sides, header.shape, strict=True)))
    if not any(_lost(corner, Header.of_array(np.empty((1, 1))))):
        return []  # there is nothing to lose
    back = _read_back(corner, entry.result_suffix(suffix_of(path)), has_missing)
    notes = []
    if words := list(dict.fromkeys(_lost(corner, back))):
        listed = " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
        read_only = next((each.written_as for each in FORMATS if each.name == header.format), None)
        better = ".ome.tif" if entry.name == "tiff" and words == [_VOXEL_SIZE] else read_only
        if better is None or better == suffix_of(path):
            better = ".h5" if read_only else "the input's own format"
        notes.append(f"{path.name} will not hold {listed}. To keep more, write to {better}.")
    if "band_scales" in back.metadata.get("attributes", {}):
        notes.append(
            f"{path.name} will hold the stored numbers, with the bands' gains and offsets as the attributes "
            "band_scales and band_offsets. Other programs do not apply those."
        )
    return notes


def _read_back(header: Header, suffix: str, has_missing: bool) -> Header:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as resources, no_warnings():
        entry, adapted = plan_output(path := Path(folder, f"corner{suffix}"), header, has_missing)
        values = np.ones(header.canonical_shape)
        entry.write(Result(path, adapted, values, has_missing, None, header.format != entry.name))
        entry = format_of_input(path)
        held = {dataset.name for dataset in entry.list_datasets(path)}
        dataset = next((name for name in (adapted.dataset, "data") if name in held), None)
        return entry.read(Request(path, resources, dataset)).header


def _lost(header: Header, back: Header) -> Iterator[str]:
    """Yield, in words, what `header` says and `back` does not, or says otherwise."""
    ours, theirs = header.metadata, back.metadata
    if "crs" in ours and not ("crs" in theirs and maps.same_crs(ours["crs"], theirs["crs"])):
        yield "the map projection"
    if transform := ours.get("geotransform"):
        pixel = np.hypot(transform[1], transform[4])
        if not _near(transform, theirs.get("geotransform", ()), SAME_PLACE * pixel):
            yield "the place on the map"
    if "affine" in ours and not np.array_equal(affine := affine_of(header), np.eye(4)):  # which is a mere placeholder
        voxel = np.linalg.norm(affine[:3, :3], axis=0).min()
        if not _near(affine, affine_of(back), SAME_PLACE * voxel / CORNER_SIDE):
            yield "the affine"
    if "wavelengths" in ours and not _near(np.unique(ours["wavelengths"]), np.unique(theirs.get("wavelengths", ())), 0):
        yield "the wavelengths"
    named_by_date = DATE_UNITS in header.coordinate_units and "band" not in header.axes
    if not (named_by_date or _names(header) <= _names(back) or dates.parse_all(ours["band_names"], header.calendar)):
        yield "the bands' names"
    if "band_scales" in ours and not ("band_scales" in theirs or back.packed):
        yield "the bands' gains and offsets"
    if header.date is not None and not (back.date is not None and _same_dates([header.date], [back.date])):
        yield "the dates"
    yield from _lost_axes(header, back)
    if header.units and header.units != back.units:
        yield "the units"
    if "classes" in ours and "classes" not in theirs:
        yield "what the classes mean"
    kept = theirs.get("sidecars", {})
    yield from (
        words for end, words in sidecars.MEANINGS.items() if end in ours.get("sidecars", {}) and end not in kept
    )
    for key, own in ours.get("only_in", {}).items():
        yield from (words for words in own if words not in theirs.get("only_in", {}).get(key, ()))


def _lost_axes(header: Header, back: Header) -> Iterator[str]:
    metadata, others = header.metadata, [axis for axis in map(back.axis, range(len(back.shape))) if axis.coordinates]
    for axis in map(header.axis, range(len(header.shape))):
        mapped = axis.role in PLANE and "geotransform" in metadata
        spectral = axis.role in ("band", "colour") and "wavelengths" in metadata
        if mapped or spectral or not axis.units or len(axis.coordinates or ()) < 2:
            continue
        if axis.units == DATE_UNITS:
            days = (other.coordinates or () for other in others if other.units == DATE_UNITS)
            if header.calendar != back.calendar or not any(_same_dates(axis.coordinates or (), it) for it in days):
                yield "the dates"
            continue
        own, candidates = _in_si(axis), list(map(_in_si, others))
        slack = SAME_PLACE * np.abs(np.diff(own)).mean()
        if any(_near(own, other, slack) for other in candidates):
            continue
        stepped = any(_near(np.abs(own - own[0]), np.abs(other - other[0]), slack) for other in candidates)
        if axis.role in metadata.get("spacing", {}) and not stepped:
            yield "the time step" if axis.role == "time" else _VOXEL_SIZE
        elif axis.role == "time" and "frame_rate" in metadata:
            yield from () if "frame_rate" in back.metadata else ["the frame rate"]
        else:
            yield "the coordinates"


def _in_si(axis: Axis) -> Array:
    return np.array(axis.coordinates) * (metres(axis.units) or seconds(axis.units) or 1)


def _near(ours: Any, theirs: Any, slack: float) -> bool:
    return np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, rtol=2.0**-22, atol=slack)


def _same_dates(ours: Sequence[float], theirs: Sequence[float]) -> bool:
    """To the second, which is all that some formats keep."""
    return len(ours) == len(theirs) and np.abs(np.subtract(ours, theirs)).max() <= 1 / dates.DAY_SECONDS


def _names(header: Header) -> set[str]:
    """Return the bands' names without the punctuation that some formats change."""
    return {re.sub(r"[\W_]", "", name) for name in header.metadata.get("band_names", ())} - {""}
