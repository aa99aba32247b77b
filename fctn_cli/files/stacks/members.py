"""Choose the members of a stack among a folder's files, and read their headers."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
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
from fctn_cli.files.masks.rules import PRODUCTS
from fctn_cli.files.stacks import counters, names
from fctn_cli.files.stacks.listing import data_files
from fctn_cli.files.stacks.request import StackRequest, with_missing

LISTED = 8  # more names would not fit a line
_SIZE = r"\d+(?:\.\d+)?m"


@dataclass(frozen=True)
class Candidate:
    path: Path
    name: str  # the path within the stack's folder
    band: str | None = None
    day: float | None = None  # by --name-pattern
    depth: str | None = None  # the word that counts its slice, such as z03
    rest: str | None = None  # the name without the words that count a microscope's channels and slices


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
        return self.rest or re.sub(_SIZE, "", self.name.replace(self.band or "", ""))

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
    base, paths = data_files(request)
    files = [Candidate(path, path.relative_to(base).as_posix()) for path in paths]
    if request.quality is not None:
        files = _quality_files(request, files)
    pattern = names.Pattern(request.name_pattern) if request.name_pattern else None
    files = _matching(request, files, pattern) if pattern else files
    files = _with_qualifiers(request, files)
    if not any(file.band for file in files):
        files = _with_channels(request, files)
    if not any(file.band for file in files) and (pattern or request.bands or _are_scenes(request, files)):
        files = _with_bands(request, files)
    if request.bands:
        files = _chosen_bands(request, files)
    notices: list[tuple[list[str], list[str]]] = []
    members: list[Member] = []
    taken: set[Path] = set()  # one OME-TIFF may span many files, and any of them opens it all
    for file in _with_slices(files):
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


def listed(words: Sequence[str]) -> str:
    return ", ".join(words[:LISTED]) + (f" and {len(words) - LISTED} more" if len(words) > LISTED else "")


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


def _with_qualifiers(request: StackRequest, files: list[Candidate]) -> list[Candidate]:
    """A word of --bands may stand for a set of bands, as sr and toa do. Keep those files, and use the word up."""
    wanted, sizes = wanted_bands(request)
    bands = [names.bands_of([file.name])[0] for file in files] if wanted else []
    for word in wanted:
        having = [index for index, file in enumerate(files) if names.word_in(file.name, re.escape(word))]
        if len({bands[index] for index in having} - {None}) > 1:
            request.bands = ",".join(other for other in (*wanted, *sizes) if other != word) or None
            return _with_qualifiers(request, _with_bands(replace(request, bands=None), [files[at] for at in having]))
    if wanted and all(re.match(r"S[RT]_", word, re.IGNORECASE) for word in wanted):  # sr_band2 is not toa_band2
        spelled = [[file for file in files if names.word_in(file.name, re.escape(word))] for word in wanted]
        return sorted({file for each in spelled for file in each}, key=files.index) if all(spelled) else files
    return files


def _with_channels(request: StackRequest, files: list[Candidate]) -> list[Candidate]:
    if len({bool(names.layer_of(file.name)) for file in files}) > 1:
        return files
    count = counters.channels([file.name for file in files])
    if count is None or not set(map(names.band_key, wanted_bands(request)[0])) <= set(map(names.band_key, count.words)):
        return files
    return [replace(file, band=word, rest=rest) for file, word, rest in zip(files, *count, strict=True)]


def _with_slices(files: list[Candidate]) -> list[Candidate]:
    """Slices get an axis of their own beside times or channels. By themselves, they are the sequence."""
    banded = len({file.band for file in files}) > 1
    rests = [file.rest or file.name.replace(file.band or "", "") for file in files]
    if (count := counters.slices(rests, least_rests=1 if banded else 2)) is None:
        return files
    return [replace(file, depth=word, rest=rest) for file, word, rest in zip(files, *count, strict=True)]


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


def _are_scenes(request: StackRequest, files: list[Candidate]) -> bool:
    """Whether the names are a product's. In those of plain frames, B1 or mask may mean anything."""
    spelled = [file for file, band in zip(files, names.bands_of([file.name for file in files]), strict=True) if band]
    if sum(names.has_date(file.name) for file in files) > len(files) / 2:
        known = len(spelled) + sum(bool(names.layer_of(file.name)) for file in files)
        # Pictures of one session, such as the wells A01 to C12 of a plate, have its date too.
        if known >= len(files) or not spelled or len({tuple(names.dates_in(file.name)[:1]) for file in files}) > 1:
            return True
    return bool(spelled) and _member(request, spelled[0], []).mapped


def _quality_files(request: StackRequest, files: list[Candidate]) -> list[Candidate]:
    layers = [names.layer_of(file.name) for file in files]
    present = [layer for layer in request.quality or () if layer in layers]
    if present and (request.only_quality or present[0] != "MASK" or layers.count("MASK") <= len(layers) / 2):
        return [file for file, layer in zip(files, layers, strict=True) if layer == present[0]]
    if request.only_quality:
        wanted = " or ".join(request.quality or ())
        raise InputError(f"{request.path} has no {wanted} files. Name the masks with --mask.")
    return files


def _matching(request: StackRequest, files: list[Candidate], pattern: names.Pattern) -> list[Candidate]:
    """Keep the files that fit --name-pattern. Masks whose names do not are read as if there were none."""
    readings = [pattern.read(file.name) for file in files]
    fitting = [replace(file, day=r[0], band=r[1]) for file, r in zip(files, readings, strict=True) if r]
    if request.quality is not None:
        return fitting if len(fitting) == len(files) else files
    if not fitting:
        raise InputError(f"--name-pattern {request.name_pattern} fits no name, such as {files[0].name}. Check it.")
    if others := [file.name for file, reading in zip(files, readings, strict=True) if not reading]:
        request.notes.append(f"Leaving out what does not fit --name-pattern: {listed(others)}.")
    return fitting if request.bands or not pattern.has_band else _without_layers(request, fitting)


def _without_layers(request: StackRequest, files: list[Candidate]) -> list[Candidate]:
    """Leave out quality flags, angles and previews, unless the files are all of one such layer."""
    layers = [names.layer_of(file.name) for file in files]
    if request.quality is not None or all(layers):
        return files
    if found := sorted(set(filter(None, layers))):
        product = next((each for each in PRODUCTS if each.layer in found and request.mask is None), None)
        hint = f" To hide the clouds, add {product.flag} {product.name}." if product else ""
        request.notes.append(f"Leaving out the {listed(found)} files, which are not bands.{hint}")
    return [file for file, layer in zip(files, layers, strict=True) if not layer]


def _with_bands(request: StackRequest, files: list[Candidate]) -> list[Candidate]:
    """Give each file the band in its name. Where there are bands, a file without one is some other layer."""
    usual = _without_layers(replace(request, notes=[]) if request.bands else request, files)
    bands = dict(zip(usual, names.bands_of([file.name for file in usual]), strict=True))
    if request.bands:  # which may name any word
        known = {names.band_key(band) for band in bands.values() if band}
        words = "|".join(re.escape(word) for word in wanted_bands(request)[0] if names.band_key(word) not in known)
        return [replace(file, band=(words and names.word_in(file.name, words)) or bands.get(file)) for file in files]
    banded = [replace(file, band=band) for file, band in bands.items() if band]
    if len({file.band for file in banded}) < 2 and len(banded) < len(usual) / 2:
        return usual
    if others := [file.name for file, band in bands.items() if not band]:
        days = {(), *(tuple(names.dates_in(file.name)[:1]) for file in banded)}
        lost = [name for name in others if tuple(names.dates_in(name)[:1]) not in days]  # whole scenes, perhaps
        line = f"Leaving out {len(others)} files whose names have no band, such as {(lost or others)[0]}."
        (request.warnings if lost else request.notes).append(line)
    return banded


def wanted_bands(request: StackRequest) -> tuple[list[str], list[str]]:
    """Return the bands and the pixel sizes that --bands names."""
    words = re.findall(r"[^,;\s]+", request.bands or "")
    sizes = [word for word in words if re.fullmatch(_SIZE, word)]
    return [word for word in words if word not in sizes], sizes


def _chosen_bands(request: StackRequest, files: list[Candidate]) -> list[Candidate]:
    wanted, banded = wanted_bands(request)[0], [file for file in files if file.band]
    present = {names.band_key(str(file.band)): str(file.band) for file in banded}
    if absent := [word for word in wanted if names.band_key(word) not in present]:
        has = f"It has {', '.join(present[key] for key in sorted(present))}" if present else "Its names show no bands"
        raise InputError(f"--bands names {absent[0]}, which no file of {request.path} has. {has}.")
    keys = {names.band_key(word) for word in wanted} or set(present)
    return [file for file in banded if names.band_key(str(file.band)) in keys] or _without_layers(request, files)


def _pixel_size(member: Member) -> str:
    metadata = member.header.metadata
    if transform := metadata.get("geotransform"):
        size, metres = float(np.hypot(transform[1], transform[4])), maps.metres_per_unit(metadata.get("crs", ""))
        return f"{size:.4g}" if metres is None else f"{size * metres:.4g}m"
    return (member.band and names.word_in(member.name, _SIZE)) or ""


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
