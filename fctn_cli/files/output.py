"""Write a result to any format that can hold it, and say beforehand if one cannot."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np

from fctn_cli.arrays import Grid
from fctn_cli.errors import InputError
from fctn_cli.files.access.reading import no_warnings, size_text
from fctn_cli.files.access.writing import Result, UnexpectedGap
from fctn_cli.files.formats.merging import check_holds_several, write_several
from fctn_cli.files.formats.protocol import Format
from fctn_cli.files.header import Header
from fctn_cli.files.joint import cubes_of, parts_of, split
from fctn_cli.files.opening import OpenCube
from fctn_cli.files.registry import FORMATS, FRAMES, format_named, format_of_input, plan_output, suffix_of
from fctn_cli.files.stacks import folder as frames


def output_header(path: str | Path, header: Header, *, has_missing: bool = False) -> Header:
    """Return `header` as the format of `path` will store it, which may be in a wider type or another axis order."""
    adapted = _plans(Path(path), header, has_missing)[1]
    return header if len(adapted) > 1 else adapted[0]


def _plans(path: Path, header: Header, has_missing: bool) -> tuple[Format, list[Header]]:
    """Return the format of `path`, and each variable's header as that will store it."""
    entries, headers = zip(*(plan_output(path, part, has_missing) for part in parts_of(header)), strict=True)
    if entries[0] is FRAMES and len(headers) > 1:
        formats, files, firsts = zip(*(frames.first_file(path, each) for each in headers), strict=True)
        check_holds_several(formats[0], files[0], firsts)
    else:
        check_holds_several(entries[0], path, headers)
    return entries[0], list(headers)


def check_output(
    path: str | Path, header: Header, *, source: OpenCube | None = None, has_missing: bool = False
) -> list[Path]:
    """Refuse an output that could not be written, and return the files that it will consist of."""
    path = Path(path)
    entry, stored = _plans(path, header, has_missing)
    paths = entry.outputs(path, stored[0])
    folder = path if os.path.isdir(path) and path not in paths else path.parent
    if not os.path.isdir(folder):
        raise InputError(f"The folder {folder} does not exist. Create it, or choose another output with -o.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"The folder {folder} is not writable. Choose another output with -o.")
    for file in paths:
        if len(os.fsencode(file.name)) > 255:
            raise InputError(f"The name {file.name} is too long for a file. Choose a shorter one with -o.")
        if file.exists() and not file.is_file():
            raise InputError(f"{file} is a folder or a device, not a file. Choose another output with -o.")
    needed = sum(each.nbytes for each in stored)
    if source is not None and source.header.format == entry.name and entry.is_container:
        needed = max(needed, source.files[0].stat().st_size)  # the other variables come along
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{path.name} needs up to {size_text(needed)}, but the disk has {size_text(free)} free. "
            "Make room, or choose another output with -o."
        )
    return paths


def write_cube(path: str | Path, values: Grid, header: Header, *, source: OpenCube | None = None) -> None:
    """Write canonical, physical `values`, atomically. NaN is written as the format's own mark for missing.

    With a `source` in the same container format, its other variables come along.
    A `JointHeader` gives several variables.
    """
    if tuple(values.shape) != header.canonical_shape:
        raise ValueError(f"values of shape {values.shape} do not match the header's {header.canonical_shape}")
    path = Path(path).absolute()
    parts, grids = parts_of(header), split(values, header)
    like = source is not None and source.header.shape == header.shape
    sources = [cube.stored for cube in cubes_of(source)] if source and like else [None] * len(parts)

    def attempt(has_missing: bool) -> None:
        entry, adapted = _plans(path, header, has_missing)
        results = [
            Result(path, stored, grid, has_missing, original, part.format != entry.name)
            for stored, grid, original, part in zip(adapted, grids, sources, parts, strict=True)
        ]
        with no_warnings():
            if entry is FRAMES:
                frames.write(*results)
            else:
                write_several(entry, results)

    # Gaps can change the stored type. Starting again at the first one is cheaper than a scan for them.
    try:
        attempt(isinstance(values, np.ndarray) and bool(np.isnan(values.min())))
    except UnexpectedGap:
        attempt(True)


def default_suffix(cube: OpenCube) -> str:
    """Return the suffix for a result in the input's own format. A folder of frames gets `.frames`."""
    if cube.stored.is_archived:
        return exact_suffix(cube.header)
    entry = format_of_input(cube.files[0]) if cube.header.format == "array" else format_named(cube.header.format)
    return entry.result_suffix(suffix_of(cube.stored.files[0]))


def exact_suffix(header: Header) -> str:
    """Return the suffix of the format that `header` was read from if that keeps every value, and else HDF5's."""
    for entry in FORMATS:
        if entry.name == header.format and not entry.lossy:
            with suppress(InputError):  # the format that stands in for one that is only read may not hold the cube
                plan_output(Path(f"result{entry.result_suffix()}"), header, has_missing=False)
                return entry.result_suffix()
    return ".h5"


def is_lossy(path: str | Path, header: Header, *, has_missing: bool = False) -> bool:
    """Whether the format of `path` changes the values that it is given."""
    return plan_output(Path(path), header, has_missing)[0].lossy
