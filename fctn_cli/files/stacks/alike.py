"""Check that the members of a stack fit together, and find how each must be turned to do so."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fctn_cli.errors import InputError
from fctn_cli.files.access.failures import plain_errors
from fctn_cli.files.access.reading import shape_text
from fctn_cli.files.access.regions import blocks
from fctn_cli.files.header import Header
from fctn_cli.files.lineup import PLANE, Misfit, by_place, by_shape
from fctn_cli.files.metadata import GAINS
from fctn_cli.files.stacks.candidates import listed
from fctn_cli.files.stacks.members import Member
from fctn_cli.files.stacks.names import band_key, bands_of
from fctn_cli.files.stacks.request import StackRequest

OFFSET_BASELINE = 400  # from processing baseline 04.00, Sentinel-2 stores its numbers raised by 1000
_BASELINE = re.compile(r"S2[A-D]_MSIL\w\w_\w+?_N(0\d{3})_")

Turn = tuple[list[int], list[int]]  # a member's axis for each of the typical one's, and those that run the other way


def picture_axes(member: Member) -> list[int]:
    return [axis for axis in range(len(member.header.shape)) if axis != member.time_axis]


def typical(members: Sequence[Member]) -> Member:
    """Return the first of the commonest kind, so that it is the odd file that gets named."""
    kinds = list(map(_kind, members))
    return members[kinds.index(Counter(kinds).most_common(1)[0][0])]


def turns(members: Sequence[Member], model: Member) -> list[Turn]:
    """Refuse a member of another size, type, grid or meaning than `model`."""
    known: dict[Any, Turn] = {}
    firsts: dict[Any, Member] = {band_key(model.band or ""): model}
    for member in members:
        if (kind := _kind(member)) not in known:
            known[kind] = _turn(member, model)
        _check_meaning(member, firsts.setdefault(band_key(member.band or ""), member))
        if _mesh(member.header) != _mesh(model.header):
            raise _off_grid(member, model, "lies on another grid, with other coordinates for its pixels")
    return [known[_kind(member)] for member in members]


def with_common_nodata(request: StackRequest, members: Sequence[Member]) -> list[Member]:
    """Catalogues have scenes that have lost the nodata value which the others of their band declare."""
    kinds = [(band_key(member.band or ""), member.header.dtype) for member in members]
    fills: dict[Any, Counter[float | None]] = defaultdict(Counter)
    for kind, member in zip(kinds, members, strict=True):
        fills[kind][member.header.fill] += 1
    result, lacking = list(members), defaultdict(list)
    for index, (kind, member) in enumerate(zip(kinds, members, strict=True)):
        header, fill = member.header, next((each for each, _ in fills[kind].most_common() if each is not None), None)
        if fill is None or header.fill is not None or fill in header.nodata or member.has_alpha:
            continue
        if _holds(request, member, fill):
            usual = fills[kind][fill] >= fills[kind][None]
            lacking[fill, usual].append(member.name)
            result[index] = replace(member, header=replace(header, fill=fill)) if usual else member
    request.warnings += [
        f"Taking {fill:g} as missing in {listed(files)} too. The other files declare it as their nodata."
        if usual
        else f"Some files declare {fill:g} as nodata, but in {listed(files)} it is taken as measured. "
        f"If it means no data there too, add --missing={fill:g}"
        for (fill, usual), files in lacking.items()
    ]
    return result


def _holds(request: StackRequest, member: Member, value: float) -> bool:
    with member.opened(request.max_bytes) as stored, plain_errors(member.path):
        shape = stored.header.shape
        return any((stored.data[piece] == value).any() for piece in blocks(shape, range(len(shape)), stored.chunks))


def doubts(members: Sequence[Member]) -> Iterator[str]:
    """Yield a warning if the files of one band seem to be on different scales that not all of them declare."""
    for band in dict.fromkeys(band_key(member.band or "") for member in members):
        own = [member for member in members if band_key(member.band or "") == band]
        bare = [m for m in own if not _declares(m.header)]
        if bare and len(bare) < len(own):
            declared = next(member for member in own if _declares(member.header))
            yield (
                f"{declared.name} declares a scale or offset, and {bare[0].name} has none, so its numbers are taken "
                "as they are. If they are not in the same units, give it its own."
            )
            return
        baselines = {int(found[1]) >= OFFSET_BASELINE: m.name for m in bare if (found := _BASELINE.search(m.name))}
        if len(baselines) > 1:
            yield (
                f"{baselines[True]} and {baselines[False]} are of Sentinel-2 baselines whose numbers differ by 1000, "
                "which the files do not declare. Read them within their .SAFE folders, or take one baseline at a time."
            )
            return


def _declares(header: Header) -> bool:
    return header.packed or any(key in header.metadata for key in GAINS)


def _picture(member: Member) -> Header:
    header, axes = member.header, picture_axes(member)
    lists = ("shape", "axes", "coordinates", "coordinate_units")
    kept: dict[str, Any] = {name: tuple(getattr(header, name)[axis] for axis in axes) for name in lists}
    return replace(header, **kept)


def _kind(member: Member) -> tuple[Any, ...]:
    header = member.header
    axes = tuple((header.shape[a], header.axes[a], a, hash(header.coordinates[a])) for a in picture_axes(member))
    names = header.metadata.get("band_names", ())
    grid = (str(header.metadata.get(key)) for key in ("geotransform", "crs", "affine"))
    return axes, header.dtype, *grid, tuple(names) if len(names) > 1 else None


def _mesh(header: Header) -> Any:
    """Return what places each pixel of a swath or a curved grid."""
    netcdf = header.metadata.get("netcdf", {})
    plane = {name for name, role in zip(netcdf.get("dimensions", ()), header.axes, strict=False) if role in PLANE}
    meshes = [each["values"] for each in netcdf.get("variables", {}).values() if set(each["dimensions"]) == plane]
    return header.metadata.get("geotiff", {}).get("gcps"), meshes if "geotransform" not in header.metadata else None


def _turn(member: Member, model: Member) -> Turn:
    ours, theirs = _picture(model), _picture(member)
    unequal = InputError(
        f"The files are of unequal size: {model.name} is {shape_text(ours.shape)} and {member.name} is "
        f"{shape_text(theirs.shape)}. Bring them to one {'grid with --align union' if model.mapped else 'size'}, "
        "or choose with a quoted glob."
    )
    if sorted(ours.shape) != sorted(theirs.shape):
        raise unequal
    if ours.dtype != theirs.dtype:
        raise InputError(
            f"{member.name} ({theirs.dtype}) and {model.name} ({ours.dtype}) differ in type. "
            "Save them alike, or choose with a quoted glob."
        )
    try:
        if ("geotransform" in ours.metadata) != ("geotransform" in theirs.metadata):
            raise Misfit("has no place on the map" if "geotransform" in ours.metadata else "is on a map")
        matches = by_shape(ours.shape, ours.axes, theirs, by_place(ours, theirs), labelled=True, partial=False)
        if matches and any((np.abs(np.diff(match.positions)) != 1).any() for match in matches.values()):
            raise Misfit("has its bands or coordinates in another order")
    except Misfit as misfit:
        raise _off_grid(member, model, str(misfit)) from None
    if matches is None:
        raise unequal
    own = picture_axes(member)
    single = (axis for index, axis in enumerate(own) if index not in {match.axis for match in matches.values()})
    axes = [own[matches[axis].axis] if axis in matches else next(single) for axis in range(len(own))]
    return axes, [own[axis] for axis, positions in matches.values() if positions[0] > positions[-1]]


def _off_grid(member: Member, model: Member, cause: str) -> InputError:
    return InputError(
        f"{member.name} does not line up with {model.name}: it {cause}. "
        "Bring the files to one grid with --align union, or choose with a quoted glob."
    )


def _check_meaning(member: Member, first: Member) -> None:
    """Files of one band must hold the same quantity."""

    def bare(units: str) -> str:
        words = re.sub(r"deg(rees?)?|[\W_]", "", units.lower())
        return {"kelvin": "k", "kelvins": "k", "celsius": "c"}.get(words, words)

    ours, theirs = first.header, member.header
    bands = [list(filter(None, bands_of(each.metadata.get("band_names", ())))) for each in (ours, theirs)]
    differences = {
        f"units ({theirs.units} and {ours.units})": ours.units
        and theirs.units
        and bare(ours.units) != bare(theirs.units),
        f"variable ({theirs.dataset} and {ours.dataset})": ours.format in ("netcdf", "grib")
        and ours.dataset != theirs.dataset,
        f"bands ({' '.join(bands[1])} and {' '.join(bands[0])})": all(bands)
        and sorted(map(band_key, bands[0])) != sorted(map(band_key, bands[1])),
        "calendar": ours.calendar != theirs.calendar,
    }
    for what in (what for what, differs in differences.items() if differs):
        raise InputError(f"{member.name} and {first.name} differ in their {what}. Choose with a quoted glob.")
