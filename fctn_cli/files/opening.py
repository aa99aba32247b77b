"""Open any input as a cube: physical values in canonical order, NaN where missing."""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from fctn_cli.cube import Cube
from fctn_cli.errors import InputError
from fctn_cli.files.access.failures import plain_errors
from fctn_cli.files.access.reading import Dataset, Request, Stored, no_warnings, shape_text, size_text
from fctn_cli.files.aligning.grids import Alignment, MapGrid
from fctn_cli.files.aligning.inputs import aligned_file
from fctn_cli.files.axes import UNKNOWN, has_plane, parse_axes
from fctn_cli.files.downloads import as_unpacked, origins
from fctn_cli.files.guess import candidate_planes, guess_axes, name_axes
from fctn_cli.files.header import Header
from fctn_cli.files.lineup import Gathered, Matches, Misfit, by_shape, locate, remarks
from fctn_cli.files.masks import Mask, MaskRule, split_mask_name
from fctn_cli.files.masks.bands import one_band
from fctn_cli.files.registry import format_of_input
from fctn_cli.files.stacks.request import StackRequest, with_missing
from fctn_cli.files.values import Values
from fctn_cli.options import JOINS
from fctn_cli.resources import machine_memory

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
    name: str
    as_read: Header = field(repr=False)  # with the roles that the file gave, to which its grid refers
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
    mask_classes: str | None = None,
    mask_bits: str | None = None,
    mask_grow: int = 0,
    name_pattern: str | None = None,
    bands: str | None = None,
    align: str | Path | MapGrid | None = None,
    sharpen: bool = False,
    max_bytes: int | None = None,
    scratch: Path | None = None,
) -> OpenCube:
    """Open a file, or a folder or glob of files. The keywords are the command line's flags, but for the last two.

    `max_bytes` limits what may be loaded whole, and is by default the machine's memory. `scratch` is a folder
    with room for an uncompressed copy of a stack, and is by default the system's temporary one.
    """
    rule = MaskRule.parse(mask_marks, mask_classes, mask_bits, mask_grow)
    with ExitStack() as resources:
        request = StackRequest(_local(path), resources, dataset, max_bytes, scratch=scratch)
        request.path = resources.enter_context(as_unpacked(request.path, scratch, request.warnings))
        request.bands, request.name_pattern, request.missing = bands, name_pattern, missing
        request.axes, request.sharpen = axes, sharpen
        request.align, grid_files = _alignment(align, max_bytes)
        overlay = _open_mask(mask, rule, request, quietly=bool(align))
        stored = _read(request)
        if stored.header.format != "frames":  # a stack gives the values to each of its members
            stored.header = with_missing(stored.header, missing)
        if align:  # the mask was opened first to tell its files from the input's, and only now is the grid known
            stored = aligned_file(request, stored)
            overlay = _open_mask(mask, rule, replace(request, align=MapGrid.of(stored.header, request.path.name)))
        parts = [stored] if overlay is None else [stored, overlay.stored]
        if bands and stored.header.format != "frames":
            raise InputError(f"--bands chooses among a folder's files, and {request.path.name} is one. Leave it out.")
        if name_pattern and all(part.header.format != "frames" for part in parts):
            request.notes.append(f"Ignoring --name-pattern: {request.path.name} is not a folder of files.")
        as_read = stored.header
        request.notes += overlay.fit_bands(as_read) if overlay else []
        with _lining_up(f"The mask {overlay and overlay.name}", request.path.name):
            located = {} if overlay is None else overlay.locate(as_read)
        stored.header = header = _with_roles(stored, axes, overlay, located)
        if header.axes_source == "guess" and len(header.shape) > 2:
            request.notes.append(
                f"Taking the axes of {shape_text(header.shape)} as {','.join(header.axes)}. "
                "If that is wrong, name them with --axes."
            )
        alignments = []
        if overlay is not None:
            if (alignment := overlay.align(header.shape, header.axes, located)) is None:
                raise overlay.misfit(request.path.name, header.shape, header.axes)
            alignments.append(alignment)
            request.notes += remarks(f"mask {overlay.name}", header, overlay.stored.header, alignment.matches)
            request.warnings += overlay.check(alignment)
        return OpenCube(
            Values(stored, header.order, overlay, alignments),
            header.labelled_axes,
            header,
            origins([*(file for part in parts for file in part.files), *grid_files]),
            request.notes,
            request.warnings,
            sum(part.resident_bytes for part in parts),
            stored,
            request.path.name,
            as_read,
            resources.pop_all(),
        )


def lined_up(reference: OpenCube, cube: OpenCube, role: str = "reference") -> OpenCube:
    """Return `reference` with its values flipped, transposed and paired by date to lie as those of `cube` do.

    In any `role` but a reference's it may lack some axes, as a mask may.
    """
    header, other, partial = cube.header, reference.header, role != "reference"
    with _lining_up(f"The {role} {reference.name}", cube.name):
        located = locate(cube.as_read, reference.as_read)
    labelled = header.axes_source == other.axes_source == "file"
    if (matches := by_shape(header.shape, header.axes, other, located, labelled=labelled, partial=partial)) is None:
        raise InputError(
            f"The {role} {reference.name} is {shape_text(other.shape)}, but the input {cube.name} is "
            f"{shape_text(header.shape)}. Give --{role.replace(' ', '-')} "
            + ("the input's shape, or one picture." if partial else "a truth of the input's shape.")
        )
    own = Values(reference.stored, range(len(other.shape)))
    moved = Stored(header.as_float(own.dtype), Gathered(own, other.shape, matches), reference.files)
    notes = reference.notes + remarks(f"{role} {reference.name}", header, other, matches)
    return replace(reference, values=Values(moved, header.order), notes=notes)


@contextmanager
def _lining_up(other: str, name: str) -> Iterator[None]:
    try:
        yield
    except Misfit as misfit:
        raise InputError(f"{other} does not line up with {name}: it {misfit}. {misfit.remedy}") from None


def list_datasets(path: str | Path) -> list[Dataset]:
    """Return the name, shape and dtype of each array in a container. Other formats have none."""
    with as_unpacked(_local(path)) as path, plain_errors(path), no_warnings():
        return format_of_input(path).list_datasets(path)


def is_stack(path: str | Path) -> bool:
    """Whether `path` is a folder or glob whose files are stacked, and not one dataset."""
    with as_unpacked(_local(path)) as path, plain_errors(path):
        return format_of_input(path).name == "frames"


def _local(path: str | Path) -> Path:
    """Return an absolute path, which no library mistakes for a URL or a connection string."""
    if re.match(r"[A-Za-z][\w+.-]+:/|/vsi\w+/", str(path)) and not os.path.exists(path):
        raise InputError(f"{path} is a URL, and fctn reads only local files. Download it first.")
    return Path(path).expanduser().absolute()


def _found(path: str | Path, resources: ExitStack, scratch: Path | None) -> Path:
    return resources.enter_context(as_unpacked(_local(path), scratch))


def _read(request: Request) -> Stored:
    with plain_errors(request.path), no_warnings():
        entry = format_of_input(request.path)
        if request.dataset is not None and not entry.is_container and entry.name != "frames":
            request.notes.append(f"Ignoring the dataset name: {request.path.name} holds a single array.")
        stored = entry.read(request)
        request.check_array(stored.header.shape, stored.header.dtype)
        _check_plausible(stored, entry.is_store)
    return stored


def _check_plausible(stored: Stored, is_store: bool) -> None:
    """Chunked formats can declare any size at no cost, and a scan of such a file would never end."""
    header, path = stored.header, stored.files[0]
    if header.nbytes <= machine_memory():
        return
    held = sum(file.stat().st_size for file in stored.files)
    disk = max(shutil.disk_usage(folder).total for folder in (path.parent, Path.cwd()))
    if header.nbytes > (disk if is_store else min(disk, held * MAX_EXPANSION)):  # a store's chunks are not listed
        raise InputError(
            f"{path.name} declares {shape_text(header.shape)} values ({size_text(header.nbytes)}) in a file of "
            f"{size_text(held)}: too large for this machine's memory or disk. Check the file, or cut out a part."
        )


def _alignment(align: str | Path | MapGrid | None, max_bytes: int | None) -> tuple[Alignment | None, list[Path]]:
    """Return what --align asks for, and the files that this was read from."""
    if align is None or isinstance(align, MapGrid):
        return align, []
    if str(align) in JOINS:
        return str(align), []
    name, dataset = split_mask_name(align)
    if not _local(name).exists():
        raise InputError(f"--align is {align}, but should be union, intersection or a file that exists.")
    with ExitStack() as resources:
        stored = _read(
            StackRequest(_found(name, resources, None), resources, dataset, max_bytes, None, f"--align {name}:NAME")
        )
        return MapGrid.of(stored.header, Path(name).name), origins(stored.files)


def _open_mask(mask: str | Path | None, rule: MaskRule, request: StackRequest, quietly: bool = False) -> Mask | None:
    """Without --mask, classes and bits are those of the quality layer that lies among the input's own files."""
    if mask is None:
        if not rule.coded and not rule.grow:
            return None
        if not rule.coded or not is_stack(request.path):
            flag = "--mask-classes" if rule.classes else "--mask-bits" if rule.bits else "--mask-grow"
            raise InputError(f"{flag} needs a mask. Name it with --mask.")
    name, dataset = (str(request.path), None) if mask is None else split_mask_name(mask)
    path = request.path if mask is None else _found(name, request.resources, request.scratch)
    dataset, band = _dataset_and_band(path, dataset)
    own = StackRequest(path, request.resources, dataset, request.max_bytes, None, f"--mask {name}:NAME")
    own.name_pattern, own.scratch = request.name_pattern, request.scratch
    own.quality, own.only_quality = rule.layers, mask is None
    own.align = request.align
    stored = aligned_file(own, _read(own))
    request.mask = stored = stored if band is None else one_band(stored, band, own.path.name)
    request.notes += own.notes if stored.header.format == "frames" and not quietly else []
    request.warnings += own.warnings if own.align and not quietly else []
    title = own.path.name if stored.header.format != "frames" else f"{stored.files[0].name} in {own.path.name}"
    return Mask(stored, title, rule, format_of_input(stored.files[0]).lossy)


def _dataset_and_band(path: Path, choice: str | None) -> tuple[str | None, int | None]:
    """Split what follows a mask's name: a dataset, a band's number, or both. A dataset of that name comes first."""
    dataset, _, number = (choice or "").rpartition(":")
    if not number.isdecimal():
        return choice, None
    with plain_errors(path), no_warnings():
        entry = format_of_input(path)
        held = {name.rpartition("/")[2] for name, _, _ in entry.list_datasets(path)}
    return (
        (choice, None)
        if entry.name == "dicom" or held & {choice, f"series{choice}"}
        else (dataset or None, int(number))
    )


def _with_roles(stored: Stored, flag: str | None, mask: Mask | None, located: Matches) -> Header:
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
        fits = {plane: mask.align(header.shape, name_axes(header.shape, plane, known), located) for plane in planes}
        alignments = [alignment for alignment in fits.values() if alignment is not None]
        planes = [plane for plane in planes if fits[plane] is not None] or planes
    roles = guess_axes(Values(stored, order, mask, alignments), known=known, planes=planes)
    return replace(header, axes=roles, axes_source="guess")
