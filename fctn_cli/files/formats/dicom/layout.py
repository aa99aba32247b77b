"""Place the pictures of one series in time × echoes × slices, by where and when each was taken."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.errors import InputError
from fctn_cli.files.formats.dicom.frames import Frame

SAME_PLACE = 0.05  # of a pixel's side: positions are stored as rounded text
EVEN = 0.05  # the share of a step by which slices or times may stray from an even spacing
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
    warnings: list[str] = field(default_factory=list)


def arrange(frames: list[Frame], name: str) -> Layout:
    slices, depths = _slices(frames)
    echoes, echo_of = np.unique([frame.echo for frame in frames], return_inverse=True)
    if len(set(zip(slices, echo_of, strict=True))) <= len(echoes) * len(set(slices)) / 2:  # it varies by slice
        echoes, echo_of = echoes[:1], np.zeros_like(echo_of)
    moments = _moments(frames, list(zip(echo_of, slices, strict=True)), name)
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


def _moments(frames: list[Frame], cells: list[tuple[int, int]], name: str) -> Array:
    """Return each frame's index in time: its rank among the frames of the same echo and slice."""
    counts = Counter(cells)
    most = max(counts.values())
    if min(counts.values()) == most:
        moments, seen = np.zeros(len(frames), int), defaultdict[tuple[int, int], int](int)
        for at in sorted(range(len(frames)), key=lambda at: (frames[at].order, frames[at].index)):
            moments[at] = seen[cells[at]]
            seen[cells[at]] += 1
        return moments
    nearly_whole = len(frames) > 0.75 * most * len(counts)  # and otherwise a few slices were merely taken twice
    for stamps in np.transpose([frame.order for frame in frames]):  # with files absent, ranks would slip
        distinct, moments = np.unique(stamps, return_inverse=True)
        if nearly_whole and len(distinct) == most and len(set(zip(moments, cells, strict=True))) == len(frames):
            return moments
    raise InputError(
        f"{name} has from {min(counts.values())} to {most} pictures of each slice, and they do not form whole volumes. "
        "Copy the whole series, or name the files to use with a quoted glob."
    )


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
