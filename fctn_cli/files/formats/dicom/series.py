"""Sort a folder's DICOM files into series, and read one as [time ×] [echoes ×] [slices ×] rows × columns."""

import filecmp
import re
from collections import Counter
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.pixels import apply_color_lut, apply_modality_lut, get_decoder

from fctn_cli.arrays import Array
from fctn_cli.errors import InputError
from fctn_cli.files.access.failures import plain_errors
from fctn_cli.files.access.folders import dicom_files
from fctn_cli.files.access.reading import Dataset, Request, Stored, silence
from fctn_cli.files.formats.dicom import codecs
from fctn_cli.files.formats.dicom.frames import Frame, frames_of, read_file
from fctn_cli.files.formats.dicom.layout import EVEN, Layout, arrange
from fctn_cli.files.header import Header
from fctn_cli.files.labels.affines import upright
from fctn_cli.files.metadata import stated

silence("pydicom")
codecs.install()

DERIVED = "derived"  # ends the name of what was set apart from a series
TILTED = 0.01  # the sideways share of the step between slices, past what rounded positions explain
SAME_DIRECTION = 1e-3  # between direction cosines, which are stored as rounded text


def list_datasets(path: Path) -> list[Dataset]:
    return _described(_series(path))


def _described(series: dict[str, list[Frame]]) -> list[Dataset]:
    return [Dataset(name, (len(frames), *frames[0].shape), _dtype(frames)) for name, frames in series.items()]


def _series(path: Path) -> dict[str, list[Frame]]:
    """Group the pictures that can form one volume: a series may also hold a scout view, or phase beside magnitude."""
    groups: dict[tuple[Any, ...], list[list[Frame]]] = {}
    seen: dict[tuple[Any, ...], list[Path]] = {}
    for file in dicom_files(path):
        with plain_errors(file):
            frames = frames_of(file)
        twins = seen.setdefault((frames[0].instance, frames[0].position, frames[0].order), []) if frames else []
        if any(filecmp.cmp(file, twin, shallow=False) for twin in twins):
            continue
        twins.append(file)
        for frame in frames:
            stacks = groups.setdefault((frame.series[0], frame.component, frame.shape, len(frame.orientation)), [])
            if (stack := next((each for each in stacks if _parallel(each[0], frame)), None)) is None:
                stacks.append(stack := [])
            stack.append(frame)
    parts = (part for stacks in groups.values() for stack in stacks for part in _parted(stack))
    found = sorted(parts, key=lambda stack: (stack[0].series[1].zfill(12), -len(stack)))
    series, counts = {}, Counter[str]()
    for stack in found:
        words = (*stack[0].series[1:], stack[0].component)
        name = re.sub(r"[^\w.+-]+", "_", " ".join(words)).strip("_") or "series"
        counts[name] += 1
        series[name if counts[name] == 1 else f"{name}~{counts[name]}"] = stack
    return series


def _parted(stack: list[Frame]) -> list[list[Frame]]:
    """Set apart what the scanner computed from the measured pictures, such as their mean over diffusion directions."""
    directed = any(frame.weighting and any(frame.weighting.direction) for frame in stack)
    measured, computed = [], []
    for frame in stack:
        if frame.derived or (directed and frame.weighting and frame.weighting.is_isotropic):
            computed.append(replace(frame, component=f"{frame.component} {DERIVED}".strip()))
        else:
            measured.append(frame)
    places = {frame.position for frame in measured}
    return [measured, computed] if any(frame.position in places for frame in computed) else [stack]


def _parallel(one: Frame, other: Frame) -> bool:
    pairs = zip((*one.orientation, *one.spacing), (*other.orientation, *other.spacing), strict=False)
    return all(abs(a - b) < SAME_DIRECTION for a, b in pairs)


def read(request: Request) -> Stored:
    series = _series(request.path)
    if not series:
        raise InputError(f"{request.path.name} holds DICOM objects but no picture. Name the folder of a series.")
    measured = {name: frames for name, frames in series.items() if not frames[0].component.endswith(DERIVED)}
    named = [name for name, frames in measured.items() if request.dataset in frames[0].series]
    name = named[0] if len(named) == 1 else request.choose(_described(series if request.dataset else measured))
    frames = series[name]
    for other in series.keys() - measured.keys() if name in measured else ():
        if series[other][0].series == frames[0].series:
            request.notes.append(f"Leaving out the pictures that the scanner computed. --dataset {other} reads those.")
    layout = arrange(frames, request.path.name if len(series) == 1 else name)
    request.warnings += layout.warnings
    _remark(request, frames, layout)
    request.check_fits((*layout.shape, *frames[0].shape), _dtype(frames))
    data, present = _load(frames, layout), np.zeros(layout.shape, np.uint8)
    present[tuple(np.transpose(layout.places))] = 1
    single = tuple(axis for axis, n in enumerate(layout.shape) if n == 1)
    alpha = np.broadcast_to(present.reshape(*layout.shape, *(1,) * len(frames[0].shape)), data.shape).squeeze(single)
    data = data.squeeze(single)
    files = list(dict.fromkeys(frame.path for frame in frames))
    header = _header(frames[0], layout, name, data)
    return Stored(header, data, files, data.nbytes, None if present.all() else alpha)


def _remark(request: Request, frames: list[Frame], layout: Layout) -> None:
    name = request.path.name
    if first := next((frame for frame in frames if frame.white_is_low), None):
        done = "Its values have physical units and are kept, so other formats will show it as a negative."
        if first.is_inverted:
            done = f"So that it does not become a negative, each value v is read as {sum(first.stored_range):.0f} − v."
        request.warnings.append(f"{name} is MONOCHROME1, in which low values are white. {done}")
    if layout.affine is not None:
        step, normal = layout.affine[:3, 2], upright(layout.affine)[:3, 2]
        if (slip := np.linalg.norm(step - normal) / np.linalg.norm(normal)) > TILTED:
            request.warnings.append(
                f"The slices of {name} are tilted by {np.degrees(np.arctan(slip)):.3g}°. A NIfTI result has the true, "
                "sheared affine as its sform. Programs built on ITK take its qform, which stacks the slices upright."
            )


def _dtype(frames: list[Frame]) -> np.dtype[Any]:
    """Return the narrowest type for the rescaled values."""
    bits = max(int(high - low).bit_length() for low, high in (frame.stored_range for frame in frames))
    rescales = {(frame.slope, frame.intercept) for frame in frames}
    ends = [frame.slope * end + frame.intercept for frame in frames for end in frame.stored_range]
    if all(slope.is_integer() and intercept.is_integer() for slope, intercept in rescales):
        for limits in (np.iinfo(np.uint8), np.iinfo(np.uint16), np.iinfo(np.int16)):
            if limits.min <= min(ends) and max(ends) <= limits.max:
                return np.dtype(limits.dtype)
        if bits <= 16:  # CT seldom uses all its bits, and `_load` widens the type if it does
            return np.dtype(np.int16)
    return np.dtype(np.float32 if bits <= 24 else np.float64)


def _load(frames: list[Frame], layout: Layout) -> Array:
    data = np.zeros((*layout.shape, *frames[0].shape), _dtype(frames))
    for path, placed in groupby(zip(frames, layout.places, strict=True), lambda pair: pair[0].path):
        with plain_errors(path):
            pixels = _pixels(path, len(frames[0].shape))
        for frame, place in placed:
            (top, left), (rows, columns) = frame.corner, frame.shape[:2]
            values = pixels[frame.index, top : top + rows, left : left + columns] * frame.slope + frame.intercept
            values = sum(frame.stored_range) - values if frame.is_inverted else values
            if data.dtype.kind != "f" and not np.array_equal(values, values.astype(data.dtype)):
                data = data.astype(np.float32)
            data[place] = values
    return data


def _pixels(path: Path, ndim: int) -> Array:
    """Return a file's frames, through any lookup table, as frames × rows × columns [× RGB]."""
    dataset = read_file(path, pixels=True)
    if not any(name in dataset for name in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
        raise EOFError("it ends before its pixels")
    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        decodable = get_decoder(syntax).is_available
    except NotImplementedError:
        decodable = False
    if not decodable:
        raise InputError(f"{path.name} is stored as {syntax.name}, which fctn cannot decode. Use gdcmconv --raw on it.")
    pixels = dataset.pixel_array
    if dataset.get("PhotometricInterpretation") == "PALETTE COLOR":
        pixels = apply_color_lut(pixels, dataset)[..., :3]
    elif dataset.get("ModalityLUTSequence") and "RescaleSlope" not in dataset:
        pixels = apply_modality_lut(pixels, dataset)
    return np.asarray(pixels).reshape(-1, *pixels.shape[-ndim:])


def _header(first: Frame, layout: Layout, name: str, data: Array) -> Header:
    stack = zip(("time", "band", "depth"), (layout.times, layout.echoes, layout.depths), ("s", "ms", "mm"), strict=True)
    long = [axis for axis, n in zip(stack, layout.shape, strict=True) if n > 1]
    spacing = {role: [step, "mm"] for role, step in zip(("row", "column"), first.spacing, strict=False) if step > 0}
    for role, positions, unit in long:
        if role != "band" and positions is not None:
            step = float(positions[-1] - positions[0]) / (len(positions) - 1)
            if np.abs(np.diff(positions) - step).max() <= EVEN * step:
                spacing[role] = [step, unit]
    metadata = stated(
        affine=None if layout.affine is None else layout.affine.ravel().tolist(),
        spacing=spacing,
        sidecars=layout.sidecars,
    )
    axes = (*(role for role, _, _ in long), "row", "column", "colour")[: data.ndim]
    header = Header("dicom", data.shape, axes, data.dtype, dataset=name, metadata=metadata)
    for index, (role, positions, unit) in enumerate(long):
        if positions is not None and role not in spacing:
            header = header.with_axis(index, positions.tolist(), unit)
    return header
