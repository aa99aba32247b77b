"""Point out values that look like "no data" although nothing declares them so."""

import math
import re
from collections.abc import Iterable

import numpy as np

from fctn_cli.arrays import Array, Grid, slabs
from fctn_cli.files.access.conventions import MANY_VALUES
from fctn_cli.files.access.regions import sampled, whole
from fctn_cli.files.values import pieces_of

# How far from all other values a repeated extreme must lie to be suspect, in units of their range.
UNMISTAKABLE_GAP = 0.05  # for −9999, 65535, 1e20 and their like
CUSTOMARY_GAP = 0.2  # for 0, −1 or 255, which are often measured too
OTHER_GAP = 2.0  # for any other number
MIN_REPEATS = 4  # fewer may be spikes, unless the value is unmistakable
PEAK = 20  # amid the data's range, an unmistakable value is suspect if it is this much commoner than any near it
BORDER_SHARE = 0.02  # of a picture: fewer zeros at its edges do little harm
BORDER_STEP = 0.4  # data begins abruptly beside a border, at this share of its median or more; a dark ground fades in
BORDER_PIXELS = 16  # in a small picture, fewer zeros than this lie at the edges by chance
MOST_PICTURES = 4  # that are searched for a border
PLANE_SIDE = 512  # a picture is thinned to about this many rows and columns for the search
_CUSTOMARY = {0, -1, -9, -99, 99, -128, 255}
_TYPE_LIMITS = {-32768, -32767, 32767, 65534, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1}


def undeclared_nodata(values: Grid, low: float, high: float) -> list[str]:
    """Return a notice for each suspect value of a canonical grid, given its least and greatest observed values.

    A sample rules most grids out, and only a suspect costs a pass.
    """
    if not low < high:
        return []
    sample = sampled(values, values.shape)
    found = _isolated([sample], low, high, least_repeats=0)
    if found:
        found = _isolated([sample] if sample.size == math.prod(values.shape) else pieces_of(values), low, high)
    causes = {value: f"fills {count:,} entries and lies far from all others" for value, count in found.items()}
    causes = dict.fromkeys(_peaks(sample, low, high), "is far commoner than the values near it") | causes
    if 0 not in causes and low <= 0 <= high and _has_zero_border(values):
        causes[0] = "forms a border around the data"
    words = {value: _spelled(value, values.dtype) for value in causes}
    return [
        f"The value {words[value]} {cause}, and is taken as measured. If it means no data, add --missing={words[value]}"
        for value, cause in causes.items()
    ]


def _spelled(value: float, dtype: np.dtype) -> str:
    """Return the shortest text that reads back as the value."""
    return str(int(value)) if abs(value) < 1e12 and value == int(value) else str(dtype.type(value))


def _is_unmistakable(value: float) -> bool:
    nines = re.fullmatch(r"-?9{3}[9.]*|-99\.9+|-?8{4,}", f"{value:.7g}")
    return nines is not None or abs(value) >= 1e19 or value in _TYPE_LIMITS


def _peaks(sample: Array, low: float, high: float) -> list[float]:
    """Return the sentinels that real values surround, as sea-floor depths do −9999."""
    found = []
    for value in (value for value in (-9999, -999, 9999) if low < value < high):
        near = sample[np.abs(sample - value) < 0.02 * abs(value)]
        counts = np.unique(near[near != value], return_counts=True)[1]
        if np.count_nonzero(near == value) > PEAK * counts.max(initial=1) and np.unique(sample).size > MANY_VALUES:
            found.append(float(value))
    return found


def _isolated(pieces: Iterable[Array], low: float, high: float, least_repeats: int = MIN_REPEATS) -> dict[float, int]:
    """Return those of the two extremes that repeat and lie far from all other values, with their counts."""
    counts, least, most = {low: 0, high: 0}, math.inf, -math.inf
    distinct: set[float] = set()
    for piece in pieces:
        for value in counts:
            counts[value] += int(np.count_nonzero(piece == value))
        if (inner := piece[(piece > low) & (piece < high)]).size:
            least, most = min(least, float(inner.min())), max(most, float(inner.max()))
            if len(distinct) <= MANY_VALUES:
                distinct.update(np.unique(inner)[: MANY_VALUES + 1].tolist())
    if not distinct:  # a sample may have missed all the data, and a whole cube of two values is a mask
        return counts if least_repeats == 0 else {}
    found = {}
    for value, gap in ((low, least - low), (high, high - most)):
        unmistakable = _is_unmistakable(value)
        needed = UNMISTAKABLE_GAP if unmistakable else CUSTOMARY_GAP if value in _CUSTOMARY else OTHER_GAP
        if len(distinct) <= MANY_VALUES:  # coarse levels lie apart by themselves
            needed = OTHER_GAP if unmistakable else math.inf
        if gap / needed > most - least and (unmistakable or counts[value] >= least_repeats):
            found[value] = counts[value]
    return found


def _has_zero_border(values: Grid) -> bool:
    """Look at a few of the pictures that have a zero in a corner: each scene of a series has a border of its own."""
    rows, columns, *rest = values.shape
    corners = (
        values[(slice(y, y + 1), slice(x, x + 1), *whole(rest))] for y in (0, rows - 1) for x in (0, columns - 1)
    )
    suspects = np.argwhere(np.any([corner == 0 for corner in corners], axis=0))[:, 2:].tolist()
    chosen = suspects[:: math.ceil(len(suspects) / MOST_PICTURES) or 1]
    return any(_is_bordered(_thinned(values, tuple(slice(i, i + 1) for i in index))) for index in chosen)


def _thinned(values: Grid, layer: tuple[slice, ...]) -> Array:
    step = math.ceil(max(values.shape[:2]) / PLANE_SIDE)
    bands = (
        values[(rows, slice(None), *layer)].reshape(-1, values.shape[1])[-rows.start % step :: step, ::step].copy()
        for rows, _ in slabs(values.shape[:2], max(values.shape[1], PLANE_SIDE**2))
    )
    return np.concatenate(list(bands))


def _is_bordered(picture: Array) -> bool:
    """Whether zeros run in from the edges, are rare elsewhere, and end at values that are typical of the data."""
    zero, size = picture == 0, np.abs(picture)
    border, firsts = np.zeros_like(zero), []
    for turns in range(4):
        runs = np.logical_and.accumulate(np.rot90(zero, turns), axis=1)
        np.rot90(border, turns)[runs] = True
        firsts.append(np.rot90(size, turns)[:, 1:][runs[:, :-1] & ~runs[:, 1:]])
    data, edge = size[size > 0], np.concatenate(firsts)
    edge = edge[edge > 0]
    if (
        border.sum() < max(BORDER_SHARE * border.size, BORDER_PIXELS)
        or not edge.size
        or np.unique(data).size <= MANY_VALUES
    ):
        return False
    inside = np.count_nonzero(zero & ~border) / np.count_nonzero(~border)
    return bool(inside < BORDER_SHARE and np.median(edge) > BORDER_STEP * np.median(data))
