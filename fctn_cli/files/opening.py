"""Open any input as a cube: physical values in canonical order, NaN where missing."""

import math
import os
import re
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from fctn_cli.cube import Cube
from fctn_cli.errors import InputError
from fctn_cli.files.access.reading import (
    Dataset,
    Request,
    Stored,
    machine_memory,
    no_warnings,
    plain_errors,
    shape_text,
    size_text,
)
from fctn_cli.files.axes import UNKNOWN, has_plane, parse_axes
from fctn_cli.files.guess import candidate_planes, guess_axes, name_axes
from fctn_cli.files.header import Header
from fctn_cli.files.masks import Mask, split_mask_name
from fctn_cli.files.registry import format_named, format_of_input
from fctn_cli.files.values import Values

MAX_EXPANSION = 2000  # deflate cannot pass 1032:1, so a file that declares this much more holds mostly nothing


@dataclass
class OpenCube(Cube):
    """An open input. Close it, or use it in a `with` block."""

    header: Header
    files: list[Path]  # everything on disk that it consists of, the mask included
    notes: list[str]  # one-line notices for the log
    warnings: list[str]  # notices that doubt the result, which the report keeps too
    resident_bytes: int  # memory held for as long as it is open
    stored: Stored = field(repr=False)
    _resources: ExitStack = field(repr=False)

    @property
    def streams(self) -> bool:
        """Whether a region is read without loading the whole."""
        return self.stored.resident_bytes == 0

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_cube(
    path: str | Path,
    *,
    dataset: str | None = None,
    axes: str | None = None,
    missing: Sequence[float] = (),
    mask: str | Path | None = None,
    mask_marks: str = "observed",
    max_bytes: int | None = None,
) -> OpenCube:
    """Open a file, or a folder or glob of frames. The keywords are the command line's flags.

    `max_bytes` limits what may be loaded whole, and is by default the machine's memory.
    """
    if mask_marks not in ("observed", "missing"):
        raise InputError(f"--mask-marks is '{mask_marks}'. It must be observed or missing.")
    with ExitStack() as resources:
        request = Request(_local(path), resources, dataset, max_bytes)
        overlay = None if mask is None else _open_mask(mask, mask_marks == "missing", request)
        stored = _read(request)
        header = stored.header
        sentinels = (*header.sentinels, *(_in_stored_units(value, header) for value in missing))
        stored.header = replace(header, sentinels=sentinels)
        stored.header = header = _with_roles(stored, axes, overlay)
        if header.axes_source == "guess" and len(header.shape) > 2:
            request.notes.append(
                f"Taking the axes of {shape_text(header.shape)} as {','.join(header.axes)}. "
                "If that is wrong, name them with --axes."
            )
        parts, alignments = [stored], []
        if overlay is not None:
            if (alignment := overlay.align(header.shape, header.axes)) is None:
                raise overlay.misfit(header.shape, header.axes)
            parts.append(overlay.stored)
            alignments.append(alignment)
        return OpenCube(
            Values(stored, header.order, overlay, alignments),
            header.labelled_axes,
            header,
            list(dict.fromkeys(file for part in parts for file in part.files)),
            request.notes,
            request.warnings,
            sum(part.resident_bytes for part in parts),
            stored,
            resources.pop_all(),
        )


def list_datasets(path: str | Path) -> list[Dataset]:
    """Return the name, shape and dtype of each array in a container. Other formats have none."""
    path = _local(path)
    with plain_errors(path), no_warnings():
        module = format_of_input(path).load()
        return module.list_datasets(path) if hasattr(module, "list_datasets") else []


def _local(path: str | Path) -> Path:
    """Return an absolute path, which no library mistakes for a URL or a connection string."""
    if re.match(r"[A-Za-z][\w+.-]+:/|/vsi\w+/", str(path)) and not os.path.exists(path):
        raise InputError(f"{path} is a URL, and fctn reads only local files. Download it first.")
    return Path(path).expanduser().absolute()


def _read(request: Request) -> Stored:
    with plain_errors(request.path), no_warnings():
        entry = format_of_input(request.path)
        module = entry.load()
        if request.dataset is not None and not hasattr(module, "list_datasets"):
            request.notes.append(f"Ignoring the dataset name: {request.path.name} holds a single array.")
        stored: Stored = module.read(request)
        request.check_array(stored.header.shape, stored.header.dtype)
        _check_plausible(stored)
    return stored


def _check_plausible(stored: Stored) -> None:
    """Chunked formats can declare any size at no cost, and a scan of such a file would never end."""
    header, path = stored.header, stored.files[0]
    if header.nbytes <= machine_memory():
        return
    held = sum(file.stat().st_size for file in stored.files)
    disk = max(shutil.disk_usage(folder).total for folder in (path.parent, Path.cwd()))
    if header.nbytes > min(disk, held * MAX_EXPANSION):
        raise InputError(
            f"{path.name} declares {shape_text(header.shape)} values ({size_text(header.nbytes)}) in a file of "
            f"{size_text(held)}: too large for this machine's memory or disk. Check the file, or cut out a part."
        )


def _open_mask(mask: str | Path, marks_missing: bool, request: Request) -> Mask:
    name, dataset = split_mask_name(mask)
    path = _local(name)
    stored = _read(Request(path, request.resources, dataset, request.max_bytes, how_to_choose=f"--mask {name}:NAME"))
    request.mask = stored
    return Mask(stored, marks_missing, format_named(stored.header.format).lossy)


def _in_stored_units(value: float, header: Header) -> float:
    """Read a --missing value as physical if the packing can produce it, and otherwise as stored."""
    if not header.packed or not math.isfinite(value):
        return value
    stored = (value - header.offset) / header.scale
    if header.dtype.kind == "f":
        return stored
    producible = abs(stored - round(stored)) < 0.01 and replace(header, fill=round(stored)).fill is not None
    return round(stored) if producible else value


def _with_roles(stored: Stored, flag: str | None, mask: Mask | None) -> Header:
    """Settle the axes: by the flag, or else the file's labels, or else a guess."""
    header = stored.header
    if flag:
        return replace(header, axes=parse_axes(flag, len(header.shape)), axes_source="flag")
    if has_plane(header.axes):
        return replace(header, axes=tuple(role or "other" for role in header.axes))
    known = tuple(UNKNOWN if role in ("row", "column") else role for role in header.axes)
    if known.count(UNKNOWN) < 2:
        known = (UNKNOWN,) * len(known)
    planes, order = candidate_planes(header.shape, known, stored.likely_plane), range(len(known))
    alignments = []
    if mask is not None:
        # A 2-D mask shows which planes are possible. Until one is chosen, it hides values in them all.
        fits = {plane: mask.align(header.shape, name_axes(header.shape, plane, known)) for plane in planes}
        alignments = [alignment for alignment in fits.values() if alignment is not None]
        planes = [plane for plane in planes if fits[plane] is not None] or planes
    roles = guess_axes(Values(stored, order, mask, alignments), known=known, planes=planes)
    return replace(header, axes=roles, axes_source="guess")
