"""Place the pictures of one series in time × echoes × slices, by where and when each was taken."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.errors import InputError
from fctn_cli.files.formats.dicom.frames import Frame
from fctn_cli.files.formats.dicom.vendors import UNWEIGHTED, Weighting
from fctn_cli.files.labels import sidecars

SAME_PLACE = 0.05  # of a pixel's side: positions are stored as rounded text
EVEN = 0.05  # the share of a step by which slices or times may stray from an even spacing
NEARLY_WHOLE = 0.75  # with a smaller share of its pictures, a series is a few slices that were taken twice
_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # NIfTI's x and y point right and forwards, DICOM's left and back


@dataclass
class Layout:
    """The axes past rows and columns, and each frame's index along them."""

    shape: tuple[int, ...]  # times, echoes, slices
    places: list[tuple[int, ...]]
    times: Array | None  # seconds
    echoes: Array  # milliseconds
    depths: Array | None  # millimetres
    affine: Array | None  # from (row, column, slice) to RAS millimetres
    sidecars: dict[str, str] = field(default_factory=dict)  # the tables of a diffusion series
    warnings: list[str] = field(default_factory=list)


def arrange(frames: list[Frame], name: str) -> Layout:
    slices, depths = _slices(frames)
    echoes, echo_of = np.unique([frame.echo for frame in frames], return_inverse=True)
    if len(set(zip(slices, echo_of, strict=True))) <= len(echoes) * len(set(slices)) / 2:  # it varies by slice
        echoes, echo_of = echoes[:1], np.zeros_like(echo_of)
    cells = list(zip(echo_of, slices, strict=True))
    moments = _by_weighting(frames, cells, name) if any(map(_is_weighted, frames)) else _moments(frames, cells, name)
    places = [tuple(map(int, place)) for place in zip(moments, echo_of, slices, strict=True)]
    shape = tuple(int(n) + 1 for n in np.max(places, axis=0))
    layout = Layout(shape, places, _times(frames, moments), echoes, depths, None)
    if frames[0].position and frames[0].spacing:
        layout.affine, strays = _affine(frames, slices)
        if strays > EVEN * np.linalg.norm(layout.affine[:3, 2]):
            layout.warnings.append(
                f"The slices of {name} are unevenly spaced. They are restored where they lie, but an affine has one "
                f"step, so a viewer will show them up to {strays:.2g} mm from their places."
            )
    elif depths is None and len({frame.path for frame in frames}) > 1:
        layout.warnings.append(f"The files of {name} give no position, so they are taken as a sequence in time.")
    if any(map(_is_weighted, frames)):
        layout.sidecars = _tables(frames, moments)
        if ".bvec" not in layout.sidecars and any(
            frame.weighting and frame.weighting.b > UNWEIGHTED and not frame.derived for frame in frames
        ):
            layout.warnings.append(
                f"{name} does not give its gradient directions in a way that fctn knows, so a NIfTI result gets no "
                ".bvec. Convert it with dcm2niix first, and restore that file."
            )
    if absent := int(np.prod(shape)) - len(frames):
        layout.warnings.append(
            f"{absent} of the {np.prod(shape)} slices of {name} have no file, and count as missing. "
            "Check that the whole series was copied."
        )
    return layout


def _normal(frame: Frame) -> Array:
    normal = np.cross(frame.orientation[:3], frame.orientation[3:])
    return np.asarray(normal / np.linalg.norm(normal))


def _slices(frames: list[Frame]) -> tuple[Array, Array | None]:
    """Return each frame's slice, and each slice's depth. Where an even stack has holes, they are slices too."""
    if frames[0].position:
        along = np.array([frame.position for frame in frames]) @ _normal(frames[0])
    elif all(frame.location is not None for frame in frames):
        along = np.array([frame.location for frame in frames], float)
    else:
        return np.zeros(len(frames), int), None
    ordered = np.sort(along)
    depths = ordered[np.diff(ordered, prepend=-np.inf) > SAME_PLACE * min(frames[0].spacing or [1.0])]
    slices = np.searchsorted(depths, along, "right") - 1
    if len(depths) > 2:
        steps = np.diff(depths)
        slots = np.concatenate([[0], np.cumsum(np.rint(steps / steps.min()))]).astype(int)
        if len(depths) <= slots[-1] < 2 * len(depths):
            even = np.linspace(depths[0], depths[-1], slots[-1] + 1)
            if np.abs(even[slots] - depths).max() <= EVEN * steps.min():
                return slots[slices], even
    return slices, depths


def _is_weighted(frame: Frame) -> bool:
    return frame.weighting is not None and frame.weighting.b > 0


def _by_weighting(frames: list[Frame], cells: list[tuple[int, int]], name: str) -> Array:
    """Return each frame's volume in a diffusion series. The slices of a volume share their b-value and direction.

    Philips gives a whole series one time, and may number its files at random. So only repeats go by those.
    """
    alike: dict[Weighting, list[int]] = {}
    for at, frame in enumerate(frames):
        own = frame.weighting or Weighting(0.0, (), ())
        alike.setdefault(own if own in alike else next(filter(own.matches, alike), own), []).append(at)
    volumes = []
    for weighting, members in alike.items():
        repeats = _moments([frames[at] for at in members], [cells[at] for at in members], name)
        volumes += [(weighting.counters, np.compress(repeats == repeat, members)) for repeat in np.unique(repeats)]
    if len(frames) <= NEARLY_WHOLE * len(volumes) * len(set(cells)):
        raise InputError(
            f"The slices of {name} differ in their b-values or gradient directions, and do not form whole volumes. "
            "Copy the whole series, or name the files to use with a quoted glob."
        )

    ranks = _ranks(frames, cells)
    volumes.sort(key=lambda volume: ranks[volume[1]].mean())
    moments = _numbered([members for _, members in volumes])
    if (np.lexsort([ranks, *np.transpose(cells)]) == np.lexsort([moments, *np.transpose(cells)])).all():
        return moments
    volumes.sort(key=lambda volume: volume[0])  # the slices disagree on the order, so Philips's own numbers decide
    return _numbered([members for _, members in volumes])


def _numbered(volumes: list[Array]) -> Array:
    """Return the volume of each frame, given the frames of each volume."""
    return np.repeat(range(len(volumes)), list(map(len, volumes)))[np.argsort(np.concatenate(volumes))]


def _ranks(frames: list[Frame], cells: list[tuple[int, int]]) -> Array:
    """Return how many frames of the same echo and slice were taken before each."""
    ranks, seen = np.zeros(len(frames), int), defaultdict[tuple[int, int], int](int)
    for at in sorted(range(len(frames)), key=lambda at: (frames[at].order, frames[at].index)):
        ranks[at] = seen[cells[at]]
        seen[cells[at]] += 1
    return ranks


def _moments(frames: list[Frame], cells: list[tuple[int, int]], name: str) -> Array:
    """Return each frame's index in time: its rank among the frames of the same echo and slice."""
    counts = Counter(cells)
    most = max(counts.values())
    if min(counts.values()) == most:
        return _ranks(frames, cells)
    nearly_whole = len(frames) > NEARLY_WHOLE * most * len(counts)
    for stamps in np.transpose([frame.order for frame in frames]):  # with files absent, ranks would slip
        distinct, moments = np.unique(stamps, return_inverse=True)
        if nearly_whole and len(distinct) == most and len(set(zip(moments, cells, strict=True))) == len(frames):
            return moments
    raise InputError(
        f"{name} has from {min(counts.values())} to {most} pictures of each slice, and they do not form whole volumes. "
        "Copy the whole series, or name the files to use with a quoted glob."
    )


def _tables(frames: list[Frame], moments: Array) -> dict[str, str]:
    """Return the b-values, and the directions along the rows' index, the columns' index and the slices' normal.

    Those axes are left-handed, which is when FSL takes the voxel axes as they are.
    """
    volumes = dict(sorted(zip(moments.tolist(), frames, strict=True), key=lambda pair: pair[0]))
    weightings = [frame.weighting or Weighting(0.0, (), ()) for frame in volumes.values()]
    directions = np.array([each.direction or (0, 0, 0) for each in weightings], float)
    b_values = np.array([each.b for each in weightings])
    if not (frames[0].orientation and directions.any()):
        return sidecars.of_diffusion(b_values, None)
    across, down = np.reshape(frames[0].orientation, (2, 3))
    return sidecars.of_diffusion(b_values, (directions @ np.transpose([down, across, _normal(frames[0])])).round(6))


def _times(frames: list[Frame], moments: Array) -> Array | None:
    """Return when each volume began: by the trigger, or the clock, or else the nominal interval."""
    count = int(moments.max()) + 1
    for column in (2, 1):
        starts = np.full(count, np.inf)
        np.minimum.at(starts, moments, [frame.order[column] for frame in frames])
        if count > 1 and (np.diff(starts) > 0).all():
            return np.round(starts - starts[0], 4)
    return frames[0].interval * np.arange(count) if frames[0].interval > 0 else None


def _affine(frames: list[Frame], slices: Array) -> tuple[Array, float]:
    """Return the affine through the first and last slices, and how far any slice lies from where it puts them.

    The step between slices need not be normal to them: a tilted gantry shears the volume.
    """
    first, last = frames[int(slices.argmin())], frames[int(slices.argmax())]
    step = _normal(first) * (first.thickness or 1.0)
    if slices.max():
        step = np.subtract(last.position, first.position) / slices.max()
    across, down = np.reshape(first.orientation, (2, 3))
    affine = np.eye(4)
    affine[:3] = np.transpose([down * first.spacing[0], across * first.spacing[1], step, first.position])
    strays = np.array([frame.position for frame in frames]) - first.position - slices[:, None] * step
    return _TO_RAS @ affine, float(np.linalg.norm(strays, axis=1).max())
