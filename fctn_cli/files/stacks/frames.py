"""A folder or glob of pictures, stacked in natural order along a first axis."""

import glob
import re
import tempfile
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from fctn_cli.errors import InputError
from fctn_cli.files import registry
from fctn_cli.files.access.reading import Request, Stored, plain_errors, shape_text
from fctn_cli.files.access.regions import whole
from fctn_cli.files.access.writing import Result, Target, stack_axes
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.axes import UNKNOWN, has_plane
from fctn_cli.files.formats.pictures import common as pictures
from fctn_cli.files.guess import candidate_planes, name_axes
from fctn_cli.files.header import Header

_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".npy")


def read(request: Request) -> Stored:
    paths = _frame_paths(request)
    data, alpha, channel_axis = np.empty(0), None, None
    for index, path in enumerate(paths):
        with ExitStack() as resources, plain_errors(path):
            frame = registry.format_of_input(path).load().read(Request(path, resources, None, request.max_bytes))
            if index == 0:
                first = _with_plane(frame)
                request.check_fits((len(paths), *first.shape), first.dtype)
                data = np.empty((len(paths), *first.shape), first.dtype)
            _check_alike(frame.header, path, first, paths[0])
            data[index] = frame.data[whole(first.shape)]
            if isinstance(frame.alpha, pictures.Alpha):
                axis = frame.alpha.channel_axis
                plane = frame.alpha.plane[whole([n for a, n in enumerate(first.shape) if a != axis])]
                if alpha is None:
                    alpha = np.full((len(paths), *plane.shape), pictures.opaque(plane.dtype), plane.dtype)
                alpha[index], channel_axis = plane, None if axis is None else axis + 1
    metadata = first.metadata | {
        "alpha": None if alpha is None else first.metadata.get("alpha", first.format != "geotiff") or None,
        "frames": {"format": first.format, "axes": list(first.axes), "names": _names(paths)},
    }
    header = replace(first, format="frames", shape=data.shape, axes=("time", *first.axes), metadata=metadata)
    if alpha is None:
        return Stored(header, data, paths, data.nbytes)
    return Stored(header, data, paths, data.nbytes + alpha.nbytes, pictures.Alpha(alpha, channel_axis))


def _natural(path: Path) -> tuple[list[str | int], str]:
    """Sort frame2 before frame10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path).lower())], str(path)


def _frames_among(paths: list[Path]) -> list[Path]:
    frames = (path for path in paths if path.suffix.lower() in _SUFFIXES and not path.name.startswith("."))
    return sorted(filter(Path.is_file, frames), key=_natural)


def _frame_paths(request: Request) -> list[Path]:
    path = request.path
    if path.is_dir():
        found = list(path.iterdir())
    else:  # brackets in a folder that exists are part of its name
        base = next(folder for folder in path.parents if folder.is_dir())
        pattern = str(path.relative_to(base))
        names = glob.glob(pattern, root_dir=base) or glob.glob(pattern.replace("[", "[[]"), root_dir=base)
        if not names:
            raise InputError(f"{path} does not exist, and matches no file. Check the path.")
        found = [base / name for name in names]
    masks = {file.resolve() for file in request.mask.files} if request.mask else set()
    paths = [file for file in _frames_among(found) if file.resolve() not in masks]
    if not paths:
        raise InputError(f"{path} holds no frames ({' '.join(_SUFFIXES)}). Name a file, or a folder of pictures.")
    kinds = Counter(_kind(file) for file in paths)
    if len(kinds) > 1:
        counts = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())
        example = f"*{paths[0].suffix}"
        raise InputError(
            f"{path} holds frames of several kinds ({counts}). Choose with a quoted glob like '{example}'."
        )
    return paths


def _kind(path: Path) -> str:
    suffix = path.suffix.lower()
    return {".jpeg": ".jpg", ".tiff": ".tif"}.get(suffix, suffix)


def _names(paths: list[Path]) -> list[str]:
    """Keep the frames' names, unless they came from several folders and so may clash or sort otherwise."""
    if len({path.parent for path in paths}) == 1:
        return [path.name for path in paths]
    return _numbered(len(paths), paths[0].suffix)


def _numbered(count: int, suffix: str) -> list[str]:
    return [f"frame{index:0{max(4, len(str(count)))}}{suffix}" for index in range(count)]


def _with_plane(frame: Stored) -> Header:
    header, unknown = frame.header, (UNKNOWN,) * len(frame.header.shape)
    if has_plane(header.axes):
        return replace(header, axes=tuple(role or "other" for role in header.axes))
    plane = candidate_planes(header.shape, unknown, frame.likely_plane)[0]
    return replace(header, axes=name_axes(header.shape, plane, unknown))


def _check_alike(frame: Header, path: Path, first: Header, first_path: Path) -> None:
    if frame.shape != first.shape:
        raise InputError(
            f"The frames are of unequal size: {first_path.name} is {shape_text(first.shape)} and {path.name} is "
            f"{shape_text(frame.shape)}. Crop them to one size, or choose with a glob."
        )
    if (frame.dtype, frame.scale, frame.offset, frame.fill) != (first.dtype, first.scale, first.offset, first.fill):
        raise InputError(
            f"{first_path.name} ({first.dtype}) and {path.name} ({frame.dtype}) differ in type, scale or nodata. "
            "Save all the frames alike."
        )


def adapt(header: Header, target: Target) -> Header:
    if header.format != "frames":
        header = _as_frames(header, target)
    layout = header.metadata["frames"]
    if layout["format"] not in ("tiff", "geotiff", "npy") and (header.dtype.name not in ("uint8", "uint16")):
        names = [Path(name).with_suffix(".tif").name for name in layout["names"]]
        layout = layout | {"names": names, "format": "array"}
    frame = _frame_header(replace(header, metadata=header.metadata | {"frames": layout}))
    path = target.path / layout["names"][0]
    entry = registry.format_of_output(path, frame)
    stored = entry.load().adapt(frame, Target(path, entry.name, target.has_missing))
    metadata = stored.metadata | {"frames": layout | {"format": entry.name}}
    return replace(stored, shape=header.shape, axes=header.axes, metadata=metadata)


def _as_frames(header: Header, target: Target) -> Header:
    """Make the last canonical axis the sequence: of PNG files if they can hold the frames, and else of TIFF."""
    stack = stack_axes(header)
    if not 1 <= len(stack) <= 2:
        raise target.cannot_hold(f"{shape_text(header.shape)} values as a sequence of pictures")
    *channels, (_, count) = stack
    shape = (count, *header.canonical_shape[:2], *(n for _, n in channels))
    png = header.dtype.name in ("uint8", "uint16") and not header.packed and shape[3:] in ((), (3,))
    axes = ["row", "column", "colour" if shape[3:] == (3,) else "band"][: len(shape) - 1]
    layout = {"format": "array", "axes": axes, "names": _numbered(count, ".png" if png else ".tif")}
    return replace(header, shape=shape, axes=("time", *axes), metadata=header.metadata | {"frames": layout})


def _frame_header(header: Header) -> Header:
    layout = header.metadata["frames"]
    return replace(header, format=layout["format"], shape=header.shape[1:], axes=layout["axes"])


def outputs(path: Path, header: Header) -> list[Path]:
    paths = [path / Path(name).name for name in header.metadata["frames"]["names"]]
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, and the frames need a folder. Choose another output with -o.")
    if path.is_dir() and (others := set(_frames_among(list(path.iterdir()))) - set(paths)):
        raise InputError(f"{path} holds other pictures, such as {min(others).name}. Write the frames to a new folder.")
    return paths


def write(result: Result) -> None:
    paths, frame = outputs(result.path, result.header), _frame_header(result.header)
    writer = registry.format_of_output(paths[0], frame).load()
    # An existing folder may hold other things, so it is kept, and the frames move in once all are written.
    exists = result.path.is_dir()
    with ExitStack() as renames:
        folder = result.path if exists else renames.enter_context(atomic_path(result.path))
        folder.mkdir(exist_ok=True)
        staging = renames.enter_context(tempfile.TemporaryDirectory(".part", ".fctn-", folder))
        for index, (stored, missing) in enumerate(replace(result, path=folder / "frames").frames()):
            values = frame.decode(stored)
            if missing is not None:
                values[missing] = np.nan
            path, source = Path(staging, paths[index].name), _source_frame(result, index, frame)
            writer.write(Result(path, frame, values.transpose(frame.order), result.has_missing, source, True))
        for path in paths:
            Path(staging, path.name).replace(folder / path.name)


def _source_frame(result: Result, index: int, frame: Header) -> Stored | None:
    """Return one frame of the input, for its partial transparency."""
    source = result.source
    if source is None or not isinstance(source.alpha, pictures.Alpha) or source.header.format != "frames":
        return None
    alpha = pictures.Alpha(np.asarray(source.alpha.plane)[index], None)
    return Stored(frame, np.asarray(source.data)[index], source.files, alpha=alpha)
