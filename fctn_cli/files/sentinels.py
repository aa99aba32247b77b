"""Point out values that look like "no data" although nothing declares them so."""

import math
import re
from collections.abc import Iterable

import numpy as np

from fctn_cli.arrays import Array, Grid, slabs
from fctn_cli.files.access.conventions import MANY_VALUES
from fctn_cli.files.access.regions import sampled
from fctn_cli.files.values import pieces_of

# How far from all other values a repeated extreme must lie to be suspect, in units of their range.
CUSTOMARY_GAP = 0.2  # for a number that programs use for no data
OTHER_GAP = 2.0  # for any other number
MIN_REPEATS = 4  # fewer may be spikes
BORDER_SHARE = 0.02  # of a picture: fewer zeros at its edges do little harm
BORDER_STEP = 0.4  # data begins abruptly beside a border, at this share of its median or more; a dark ground fades in
PLANE_SIDE = 512  # a picture is thinned to about this many rows and columns for the search
_TYPE_LIMITS = {0, -1, -128, 255, -32768, -32767, 32767, 65534, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1}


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


def _is_customary(value: float) -> bool:
    nines = re.fullmatch(r"-9\.?9[9.]*|9{3}[9.]*|-?8{3,}", f"{value:.7g}")
    return value in _TYPE_LIMITS or nines is not None or abs(value) >= 1e9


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
        customary = _is_customary(value)
        if len(distinct) <= MANY_VALUES:  # coarse levels lie apart by themselves
            suspect = customary and abs(value) >= 999 and gap > OTHER_GAP * (most - least)
        else:
            suspect = gap > (CUSTOMARY_GAP if customary else OTHER_GAP) * (most - least)
        if suspect and counts[value] >= min(least_repeats, 1 if customary and abs(value) >= 999 else least_repeats):
            found[value] = counts[value]
    return found


def _has_zero_border(values: Grid) -> bool:
    """Look at the first, middle and last picture: the scenes of a series may each have a border of their own."""
    rows, columns, *rest = values.shape
    for index in dict.fromkeys(tuple(round(share * (n - 1)) for n in rest) for share in (0, 0.5, 1)):
        layer = tuple(slice(i, i + 1) for i in index)
        ends = (values[(slice(row, row + 1), slice(0, columns), *layer)].ravel()[[0, -1]] for row in (0, rows - 1))
        if any((corners == 0).any() for corners in ends) and _is_bordered(_thinned(values, layer)):
            return True
    return False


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
    if border.mean() < BORDER_SHARE or not edge.size or np.unique(data).size <= MANY_VALUES:
        return False
    inside = np.count_nonzero(zero & ~border) / np.count_nonzero(~border)
    return bool(inside < BORDER_SHARE and np.median(edge) > BORDER_STEP * np.median(data))
