"""The format of folders. A stack's result has a file like each input, and any other cube becomes numbered frames."""

import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path, PurePosixPath

from fctn_cli.arrays import Array, Grid, Region
from fctn_cli.errors import InputError
from fctn_cli.files import registry
from fctn_cli.files.access.raw import RawArray
from fctn_cli.files.access.reading import Request, Stored, shape_text
from fctn_cli.files.access.regions import inverse, permuted, spelled_out, whole
from fctn_cli.files.access.writing import Result, Target, stack_axes, with_nodata
from fctn_cli.files.atomic import atomic_path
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
    for suffix in (None, ".tif"):
        try:
            entry, _ = registry.plan_output(target.path / _renamed(paths[0], suffix), first, target.has_missing)
        except InputError:
            continue
        if entry.written_as is None:
            break
    else:
        suffix = ".h5"
    renamed = [_renamed(path, suffix) for path in paths]
    return replace(header, metadata=header.metadata | {"frames": frames | {"names": renamed}})


def _renamed(path: PurePosixPath, suffix: str | None) -> str:
    """Return a name that stays within the folder, wherever the header came from."""
    name = "/".join(part for part in path.parts if part.strip("./"))
    return name if suffix is None else name[: len(name) - len(registry.suffix_of(Path(name)))] + suffix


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
    return replace(header, metadata=header.metadata | {"frames": frames})


def keeps(header: Header) -> set[str]:
    name, (first, _) = header.metadata["frames"]["names"][0], next(layout.recalled(header))
    entry, first = registry.plan_output(Path(name), first, False)
    return set(entry.keeps(first))


def outputs(path: Path, header: Header) -> list[Path]:
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, and the frames need a folder. Choose another output with -o.")
    paths = [path / _renamed(PurePosixPath(name), None) for name in header.metadata["frames"]["names"]]
    present = filter(is_data, path.iterdir()) if path.is_dir() else ()
    if others := {file for file in present if kind_of(file) in (kind_of(paths[0]), *FRAMES)} - set(paths):
        raise InputError(f"{path} holds other pictures, such as {min(others).name}. Write the frames to a new folder.")
    first = next(layout.recalled(header))[0]
    entry, first = registry.plan_output(paths[0], first, False)
    return [file for each in paths for file in entry.outputs(each, first)]


def write(result: Result) -> None:
    header, frames = result.header, result.header.metadata["frames"]
    # An existing folder may hold other things, so it is kept, and the files move in once all are written.
    exists = result.path.is_dir()
    with ExitStack() as resources:
        folder = result.path if exists else resources.enter_context(atomic_path(result.path))
        folder.mkdir(exist_ok=True)
        staging = Path(resources.enter_context(tempfile.TemporaryDirectory(".part", ".fctn-", folder)))
        # The result comes in blocks of rows, and goes out date by date.
        spooled = replace(
            result, path=staging / "spool", header=with_nodata(header, Target(folder, "", result.has_missing))
        )
        spool = RawArray(resources.enter_context(spooled.scratch_file()), header.shape, spooled.header.dtype).allocate()
        spooled.fill(spool)
        values = Values(Stored(spooled.header, spool, [result.path]), range(len(header.shape)))
        gains = frames.get("gains") and layout.keeps_storage(header)
        for index, (name, (own, place)) in enumerate(zip(frames["names"], layout.recalled(header), strict=True)):
            (path := staging / name).parent.mkdir(parents=True, exist_ok=True)
            entry, adapted = registry.plan_output(path, own, result.has_missing)
            with ExitStack() as files:
                part, source = _Part(values, own, place, gains), _source(result, index, files)
                entry.write(Result(path, adapted, part, result.has_missing, source, own.format != entry.name))
        _move(staging, folder)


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


def _move(source: Path, folder: Path) -> None:
    for path in source.iterdir():
        if path.is_dir() and not is_data(path):
            (folder / path.name).mkdir(exist_ok=True)
            _move(path, folder / path.name)
        else:
            with atomic_path(folder / path.name) as temporary:
                path.rename(temporary)
