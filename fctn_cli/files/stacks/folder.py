"""The format of folders. A stack's result has a file like each input, and any other cube becomes numbered frames."""

import os
import shutil
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath

from fctn_cli.arrays import Array, Grid, Region
from fctn_cli.errors import InputError
from fctn_cli.files.access.folders import zarr_marker
from fctn_cli.files.access.raw import RawArray
from fctn_cli.files.access.reading import Request, Stored, shape_text
from fctn_cli.files.access.regions import inverse, permuted, spelled_out, whole
from fctn_cli.files.access.writing import Result, Target, stack_axes, with_nodata
from fctn_cli.files.atomic import DERIVED, atomic_path, together
from fctn_cli.files.formats import table
from fctn_cli.files.formats.merging import write_several
from fctn_cli.files.formats.protocol import Format
from fctn_cli.files.header import Header
from fctn_cli.files.lineup import gather
from fctn_cli.files.stacks import layout, names
from fctn_cli.files.stacks.layout import Place
from fctn_cli.files.stacks.listing import FRAMES, is_data, kind_of
from fctn_cli.files.stacks.reader import stacked
from fctn_cli.files.stacks.request import StackRequest
from fctn_cli.files.stacks.spool import Layer
from fctn_cli.files.values import Values


def read(request: Request) -> Stored:
    return stacked(request if isinstance(request, StackRequest) else StackRequest(**vars(request)))


def adapt(header: Header, target: Target) -> Header:
    """Keep the members' format if it can hold the result, and otherwise take TIFF, or else HDF5."""
    if header.format != "frames":
        header = _as_frames(header, target)
    frames, (first, _) = header.metadata["frames"], next(layout.recalled(header))
    paths = [PurePosixPath(name) for name in frames["names"]]
    read_only = any(entry.name == first.format and entry.written_as for entry in table.FORMATS)
    for suffix in (".tif",) if read_only else (None, ".tif"):
        try:
            entry, _ = table.plan_output(target.path / _renamed(paths[0], suffix), first, target.has_missing)
        except InputError:
            continue
        if entry.written_as is None:
            break
    else:
        suffix = ".h5"
    renamed = [_renamed(path, suffix) for path in paths]
    return header.with_metadata(frames=frames | {"names": renamed})


def _renamed(path: PurePosixPath, suffix: str | None) -> str:
    """Return a name that stays within the folder, wherever the header came from."""
    name = "/".join(part for part in path.parts if part.strip("./"))
    old = table.suffix_of(Path(name))
    return name if suffix is None else name[: len(name) - len(old) * (old in table.input_suffixes())] + suffix


def _as_frames(header: Header, target: Target) -> Header:
    """Make the last canonical axis the sequence: of PNG files if they can hold the frames, and else of TIFF."""
    stack = stack_axes(header)
    if not 1 <= len(stack) <= 2:
        raise target.cannot_hold(f"{shape_text(header.shape)} values as a sequence of pictures")
    *channels, (_, count) = stack
    shape = (count, *header.canonical_shape[:2], *(n for _, n in channels))
    png = header.dtype.name in ("uint8", "uint16") and not header.packed and shape[3:] in ((), (3,))
    axes = ["row", "column", "colour" if shape[3:] == (3,) else "band"][: len(shape) - 1]
    frames = {"format": "array", "axes": axes, "names": names.numbered(count, ".png" if png else ".tif")}
    header = header.rearranged(shape, ("time", *axes))
    return header.with_metadata(frames=frames)


def outputs(path: Path, header: Header) -> list[Path]:
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, and the frames need a folder. Choose another output with -o.")
    if zarr_marker(path) or zarr_marker(path.absolute().parent):
        raise InputError(f"{path} is a Zarr store or lies in one, and frames need a folder. Choose another with -o.")
    paths = [path / _renamed(PurePosixPath(name), None) for name in header.metadata["frames"]["names"]]
    if others := set(_like_frames(path, paths)) - set(paths):
        name = min(others).relative_to(path)
        raise InputError(f"{path} holds other pictures, such as {name}. Write the frames to a new folder.")
    entry, _, first = first_file(path, header)
    return [file for each in paths for file in entry.outputs(each, first)]


def _like_frames(folder: Path, frames: list[Path]) -> Iterator[Path]:
    """Yield the data in `folder` that could pass for part of a result with these `frames`, such as an older one's."""
    kinds, stems = (kind_of(frames[0]), *FRAMES), {frame.with_suffix("") for frame in frames}
    nested = _is_own(folder) or any(frame.parent != folder for frame in frames)
    for file in filter(is_data, folder.rglob("*") if nested else folder.glob("*")):
        hidden = any(part.startswith(".") for part in file.relative_to(folder).parts)
        if not hidden and (kind_of(file) in kinds or file.with_suffix("") in stems):
            yield file


def _is_own(folder: Path) -> bool:
    return table.suffix_of(folder) == table.FRAMES_SUFFIX


@contextmanager
def _new_folder(path: Path, files: list[Path]) -> Iterator[Path]:
    """Yield the folder in which to write the `files` of a result at `path`.

    The old folder is replaced in one step. One that has other uses stays, and its files are replaced at the end.
    """
    real, tops = path.resolve(), {file.relative_to(path).parts[0] for file in files}
    if real.is_dir() and not (
        (_is_own(path) or all(each.name in tops or each.name.endswith(DERIVED) for each in real.iterdir()))
        and os.access(real.parent, os.W_OK | os.X_OK)
        and not (os.path.ismount(real) or Path.cwd().is_relative_to(real))
    ):
        with together([real]):
            yield real
        return
    with atomic_path(path) as folder:
        folder.mkdir()
        if real.is_dir():
            shutil.copymode(real, folder)
        yield folder
        if real.is_dir():
            _carry_over(real, folder)


def _carry_over(old: Path, new: Path) -> None:
    """Give the new folder what the user has put beside the old frames."""
    for path in old.iterdir():
        target = new / path.name
        described = (new / path.name.removesuffix(ending) for ending in DERIVED if path.name.endswith(ending))
        if any(map(Path.exists, described)) or path.match(".fctn-*.part") or (target.exists() and is_data(path)):
            continue
        if path.is_dir() and not path.is_symlink():
            target.mkdir(exist_ok=True)
            _carry_over(path, target)
        elif not target.exists():
            try:
                os.link(path, target, follow_symlinks=False)
            except OSError:  # a file system without links, or another user's file
                shutil.copy2(path, target, follow_symlinks=False)


def first_file(path: Path, header: Header) -> tuple[Format, Path, Header]:
    """Return the format, the path and the adapted header of the first file of a result at `path`."""
    file = path / _renamed(PurePosixPath(header.metadata["frames"]["names"][0]), None)
    entry, first = table.plan_output(file, next(layout.recalled(header))[0], False)
    return entry, file, first


def write(*results: Result) -> None:
    """Write one result, or several variables of the same files."""
    with _new_folder(results[0].path, outputs(results[0].path, results[0].header)) as folder, ExitStack() as stack:
        members = [stack.enter_context(closing(_members(result, folder))) for result in results]
        for variables in zip(*members, strict=True):
            write_several(variables[0][0], [member for _, member in variables])


def _members(result: Result, folder: Path) -> Generator[tuple[Format, Result], None, None]:
    """Yield the format and the content of each file."""
    header, frames = result.header, result.header.metadata["frames"]
    with ExitStack() as resources:
        # The result comes in blocks of rows, and goes out date by date.
        spooled = replace(
            result, path=folder / "spool", header=with_nodata(header, Target(folder, "", result.has_missing))
        )
        spool = RawArray(resources.enter_context(spooled.scratch_file()), header.shape, spooled.header.dtype).allocate()
        spooled.fill(spool)
        values = Values(Stored(spooled.header, spool, [result.path]), range(len(header.shape)))
        gains = bool(frames.get("gains")) and layout.keeps_storage(header)
        for index, (name, (own, place)) in enumerate(zip(frames["names"], layout.recalled(header), strict=True)):
            (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
            entry, adapted = table.plan_output(path, own, result.has_missing)
            with ExitStack() as files:
                part, source = _Part(values, own, place, gains), _source(result, index, files)
                yield entry, Result(path, adapted, part, result.has_missing, source, own.format != entry.name)


class _Part:
    """One member's values, in its own canonical order. With `gains`, those of its bands are taken off again."""

    def __init__(self, stack: Grid, header: Header, place: Place, gains: bool) -> None:
        self.shape, self.dtype = header.canonical_shape, stack.dtype
        self._stack, self._header, self._gains = stack, header, gains
        self._within = (*place.start, *whole(stack.shape)[len(place.start) :])
        self._matches = place.in_stack(header.shape)

    def __getitem__(self, region: Region, /) -> Array:
        region = permuted(spelled_out(region, self.shape), inverse(self._header.order))
        values = gather(self._stack.__getitem__, self._within, self._matches, region)[..., 0]
        if self._gains:
            scales, offsets = layout.band_gains(self._header, region)
            values = (values - offsets) / scales
        return values.transpose(self._header.order)


def _source(result: Result, index: int, resources: ExitStack) -> Stored | None:
    """Open a member of the input, for its other variables and its partial transparency."""
    if result.source is None or not isinstance(result.source.data, Layer):
        return None
    members = result.source.data.members.members
    if index >= len(members) or not (members[index].header.dataset or members[index].has_alpha):
        return None
    return resources.enter_context(members[index].opened())
