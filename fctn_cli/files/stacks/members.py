"""The members of a stack: the files that their names suggest, once their headers have been read."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fctn_cli.cube import DATE_UNITS
from fctn_cli.errors import InputError
from fctn_cli.files.access import packed
from fctn_cli.files.access.failures import plain_errors
from fctn_cli.files.access.reading import Request, Stored, no_warnings
from fctn_cli.files.axes import UNKNOWN, has_plane
from fctn_cli.files.formats import table
from fctn_cli.files.guess import candidate_planes, name_axes
from fctn_cli.files.header import Header
from fctn_cli.files.labels import maps
from fctn_cli.files.stacks import counters, names
from fctn_cli.files.stacks.candidates import SIZE, Candidate, candidates, listed, wanted_bands
from fctn_cli.files.stacks.request import StackRequest, with_missing


@dataclass(frozen=True)
class Member:
    """One file of a stack, which is open only while it is read."""

    path: Path
    name: str
    band: str | None
    day: float | None
    header: Header  # with a role for every axis
    time_axis: int | None  # the axis of its own along which the stack's time runs
    files: list[Path]
    chunks: tuple[int, ...] | None
    resident_bytes: int
    has_alpha: bool
    depth: str | None = None
    rest: str | None = None

    @property
    def mapped(self) -> bool:
        return "geotransform" in self.header.metadata or "crs" in self.header.metadata

    @property
    def scene(self) -> str:
        """What is left of the name without the band and the pixel size."""
        return self.rest or re.sub(SIZE, "", self.name.replace(self.band or "", ""))

    @property
    def spans_files(self) -> bool:
        return self.header.format == "tiff" and len(self.files) > 1

    @property
    def steps(self) -> int:
        return 1 if self.time_axis is None else self.header.shape[self.time_axis]

    @contextmanager
    def opened(self, max_bytes: int | None = None) -> Iterator[Stored]:
        with ExitStack() as resources:
            stored = _read(Request(self.path, resources, self.header.dataset, max_bytes))
            if (stored.header.shape, stored.header.dtype) != (self.header.shape, self.header.dtype):
                raise InputError(f"{self.name} changed while it was being read. Run the same command again.")
            yield replace(stored, header=self.header)


def members_of(request: StackRequest) -> list[Member]:
    """Return the files that make the cube, in the natural order of their names."""
    notices: list[tuple[list[str], list[str]]] = []
    members: list[Member] = []
    taken: set[Path] = set()  # one OME-TIFF may span many files, and any of them opens it all
    for file in candidates(request, lambda file: _member(request, file, []).mapped):
        if file.path.resolve() in taken:
            continue
        member = _member(request, file, notices)
        spanned = {path.resolve() for path in member.files} if member.spans_files else set()
        if taken.isdisjoint(spanned):
            members.append(replace(member, header=_sharing(member.header, members[-1].header)) if members else member)
        taken |= spanned
    if any(member.spans_files for member in members):  # their channels and slices are axes of their own
        members = [replace(member, band=None, depth=None, rest=None) for member in members]
    else:
        request.warnings += _unplaced(members)
    members = _of_one_pixel_size(request, members)
    request.notes += notices[0][0]  # the other files' notes say the same
    doubts = [warnings for _, warnings in notices if warnings]
    more = f" ({len(doubts) - 1} more files have such a warning.)" if len(doubts) > 1 else ""
    request.warnings += [warning + more for warning in next(iter(doubts), [])]
    return members


def _read(request: Request) -> Stored:
    packed.fetch(request.path)
    with plain_errors(request.path), no_warnings():
        stored = table.format_of_input(request.path).read(request)
    request.check_array(stored.header.shape, stored.header.dtype)
    return stored


def _member(request: StackRequest, file: Candidate, notices: list[tuple[list[str], list[str]]]) -> Member:
    with ExitStack() as resources:
        mask = replace(request.mask, files=[file.path]) if request.mask and request.holds_mask(file.path) else None
        own = Request(file.path, resources, request.dataset, request.max_bytes, mask, request.how_to_choose)
        stored = _read(own)
    notices.append((own.notes, own.warnings))
    header = with_missing(stored.header, request.missing)
    time_axis = header.axes.index("time") if "time" in header.axes and len(header.shape) > 2 else None
    if header.format == "tiff" and DATE_UNITS not in header.coordinate_units:
        time_axis = None  # each file's pages stay an axis of their own
    if has_plane(header.axes):
        roles = tuple(role or "other" for role in header.axes)
    else:
        known = tuple("time" if axis == time_axis else UNKNOWN for axis in range(len(header.shape)))
        roles = name_axes(header.shape, candidate_planes(header.shape, known, stored.likely_plane)[0], known)
    facts = stored.files, stored.chunks, stored.resident_bytes, stored.alpha is not None, file.depth, file.rest
    return Member(file.path, file.name, file.band, file.day, replace(header, axes=roles), time_axis, *facts)


def _sharing(header: Header, other: Header) -> Header:
    """Return `header` with the other's copy of whatever is equal, since coordinates can take megabytes."""

    def shared(item: Any, known: Any) -> Any:
        if isinstance(item, dict) and isinstance(known, dict) and item != known:
            return {key: shared(value, known.get(key)) for key, value in item.items()}
        return known if item == known else item

    header = replace(header, metadata=shared(header.metadata, other.metadata))
    coordinates = tuple(map(shared, header.coordinates, (*other.coordinates, *header.coordinates)))
    object.__setattr__(header, "coordinates", coordinates)  # the constructor would copy them
    return header


def _unplaced(members: list[Member]) -> Iterator[str]:
    """Yield a warning for what the names count, and the stack takes for times."""
    scenes = [member.scene for member in members]
    channels = sorted({word for scene in scenes for word in re.findall(counters.CHANNEL, scene)[-1:]})
    places = sorted(set(count.words)) if (count := counters.positions(scenes)) else []
    for what, words in (("channels", channels), ("stage positions", places)):
        if len(words) > 1:
            yield (
                f"The names seem to count {what} ({listed(words)}), but the files are stacked as one series in time. "
                f"Take one at a time, with a quoted glob like '*{words[0]}*'."
            )


def _pixel_size(member: Member) -> str:
    metadata = member.header.metadata
    if transform := metadata.get("geotransform"):
        size, metres = float(np.hypot(transform[1], transform[4])), maps.metres_per_unit(metadata.get("crs", ""))
        return f"{size:.4g}" if metres is None else f"{size * metres:.4g}m"
    return (member.band and names.word_in(member.name, SIZE)) or ""


def _of_one_pixel_size(request: StackRequest, members: list[Member]) -> list[Member]:
    """Products ship bands at several pixel sizes, and some bands at more than one. A cube has one."""
    groups = defaultdict(list)
    for member in members:
        groups[_pixel_size(member)].append(member)
    sizes = sorted(groups, key=lambda size: float(size.rstrip("m") or "inf"))
    wanted, chosen = wanted_bands(request)
    if chosen and (len(chosen) > 1 or chosen[0] not in groups):
        raise InputError(f"--bands names {' and '.join(chosen)}. Name one pixel size of {listed(sizes)}.")
    if request.sharpen:  # each band at its finest, down to a size that was chosen
        usable = [
            (size, member) for size in sizes[sizes.index(chosen[0]) if chosen else 0 :] for member in groups[size]
        ]
        finest = {(member.scene, member.band): size for size, member in reversed(usable)}
        return [member for member in members if finest.get((member.scene, member.band)) == _pixel_size(member)]
    counts = {size: Counter(names.band_key(member.band or "") for member in groups[size]) for size in sizes}
    dates = max(max(each.values()) for each in counts.values())
    # A file on a grid of its own is a misfit, and is named later.
    if not chosen and (len(sizes) == 1 or any(max(counts[size].values()) <= dates / 2 for size in sizes)):
        return members
    needed = {names.band_key(word) for word in wanted} or {key for each in counts.values() for key in each}
    whole = [size for size in chosen or sizes if needed <= counts[size].keys() or (chosen and not wanted)]
    if whole and (request.bands or len(needed) == 1):
        if not chosen:
            if {member.scene for member in members} - {member.scene for member in groups[whole[0]]}:
                return members  # the size changes from date to date
            request.notes.append(f"Taking the files with pixels of {whole[0]}, the finest of {listed(sizes)}.")
        return groups[whole[0]]
    bands = {size: sorted({str(member.band) for member in groups[size]}, key=names.band_key) for size in sizes}
    table = "; ".join(f"{size}: {','.join(bands[size])}" for size in sizes)
    raise InputError(
        f"{request.path} has bands with different pixel sizes ({table}). "
        f"Restore them together with --sharpen, or choose those of one size, as in --bands {','.join(bands[sizes[0]])}."
    )
