"""Finds clouds, shadows and passing objects: connected areas in which one date differs from the dates around it.

A pixel is suspect where it lies outside the range between the median of the dates before and that of the dates after.
A season or a lasting change stays within that range. An area is rejected if it holds a patch that is far outside and
came or went abruptly, and it reaches as far as the suspicion does (hysteresis; Canny, 1986).

Arrays that come in and go out are ordered rows × columns × the rest. A series is dates × bands × pixels.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array, Grid, slabs
from fctn_cli.cube import Cube
from fctn_cli.errors import InputError

SURE, SUSPECT = 6.0, 2.5  # in a date's scatter about the others, as a root mean square over the bands
FAINTEST = 0.01  # of the range: the least scatter for the SURE test, as mown fields and the like pass too
WINDOW = 9  # dates on each side: what stays for over half of them is lasting change
RIM = 2  # pixels added around an area, for the thin edge of a cloud
CORE, CORE_WIDTH = 0.3, 0.77  # the share of a picture that must be clear, and its width under a unit normal law
UNLIKE = 4  # times the usual scatter, beyond which a date differs from the others all over
LEAST_SCATTER = 0.002  # of the range, so that a scene without noise may still change a little
FEWEST_DATES, FEWEST_VALUES = 3, 30
SAMPLE_ENTRIES, FEWEST_PIXELS = 1 << 19, 1000  # from which the levels and scatters are learned


@dataclass(frozen=True)
class Dates:
    """Each picture's level, which season and light set, and the scatter of its clear pixels about the other dates.

    The scatter is NaN on a date that is overcast, or otherwise unlike the rest: it is neither judged nor a judge.
    Both have the shape of the cube's axes past rows and columns. `axis` is the place of time among all its axes.
    """

    axis: int
    span: float  # the range of the cube's samples
    levels: Array
    scatter: Array

    def part(self, index: tuple[slice | Array, ...]) -> "Dates":
        return replace(self, levels=self.levels[index[2:]], scatter=self.scatter[index[2:]])


def learn_dates(cube: Cube, span: float) -> tuple[Dates, list[str]]:
    """The model of a cube whose samples range over `span`, and any warnings."""
    axis, shape = _time_axis(cube), cube.values.shape
    series = _as_series(_some_pixels(cube.values), axis)[..., 0]
    least = LEAST_SCATTER * span
    overcast = _unlike_all_others(series, least)
    levels = np.nan_to_num(_median(np.moveaxis(series, -1, 0)))
    scatter = np.full_like(levels, np.nan)
    for _ in range(2):
        levelled = np.where(overcast[:, None, None], np.nan, series - levels[..., None])
        for date in range(len(series)):
            level, scatter[date] = _core(series[date] - _median(np.concatenate(_sides(levelled, date))))
            levels[date] = np.where(np.isnan(level), levels[date], level)
            levelled[date] = np.nan if overcast[date] else series[date] - levels[date, :, None]
    scatter = np.fmax(scatter, np.fmax(_median(scatter[~overcast]), least))
    scatter[overcast] = np.nan

    warnings = []
    if cube.axes[axis].role != "time":
        warnings.append(f"Comparing along the axis of length {shape[axis]}, as none is time. Name one with --axes.")
    if unlike := np.flatnonzero(overcast).tolist():
        warnings.append(
            f"Some dates differ from the others all over, and were kept: {', '.join(map(str, unlike[:12]))}"
            f"{' and more' * (len(unlike) > 12)} (counting from 0). If they are overcast, hide them with --mask."
        )
    moved = (shape[axis], *shape[2:axis], *shape[axis + 1 :])
    return Dates(axis, span, *(np.moveaxis(each.reshape(moved), 0, axis - 2) for each in (levels, scatter))), warnings


def find_regions(observed: Array, dates: Dates) -> Array:
    """The samples that lie in passing regions."""
    levels = np.where(np.isnan(dates.scatter), np.nan, dates.levels)
    series = _as_series(((observed - levels) / dates.span).astype(np.float32), dates.axis)
    scatter, clear = _as_series(dates.scatter[None, None] / dates.span, dates.axis), series.copy()
    rejected = np.zeros((len(series), *observed.shape[:2]), bool)
    # Each date is judged without the regions found so far. Going back again frees the first dates from the later ones'.
    for date in (*range(len(series)), *reversed(range(len(series) - 1))):
        rejected[date] = _passing(series[date], *_sides(clear, date), scatter[date])
        clear[date] = np.where(rejected[date], np.nan, series[date])
    others = [axis for axis in range(2, observed.ndim) if axis != dates.axis]
    found = np.expand_dims(np.moveaxis(rejected, 0, 2), others) & np.isfinite(observed)
    return found if found.sum() < np.isfinite(observed).sum() else np.zeros_like(found)


def _time_axis(cube: Cube) -> int:
    """The axis to compare along: time, or else the last that is no picture's and no colour."""
    shape = cube.values.shape
    others = [place for place in range(2, len(shape)) if cube.axes[place].role != "colour"]
    places = [place for place in others if cube.axes[place].role == "time"] or [p for p in others if shape[p] > 1]
    if not places or shape[places[-1]] < FEWEST_DATES:
        raise InputError(
            f"--outliers regions compares dates, and needs at least {FEWEST_DATES}. "
            "Give a series, and name its time axis with --axes if need be."
        )
    return places[-1]


def _some_pixels(grid: Grid) -> Array:
    """Pixels on an even lattice, as pixels × 1 × the rest."""
    (rows, columns), rest = grid.shape[:2], grid.shape[2:]
    step = math.isqrt(rows * columns // max(SAMPLE_ENTRIES // math.prod(rest), FEWEST_PIXELS)) or 1
    pixels = np.empty((math.ceil(rows / step), math.ceil(columns / step), *rest), grid.dtype)
    for down, across, *others in slabs(grid.shape):
        parts = [slice(math.ceil(part.start / step), math.ceil(part.stop / step)) for part in (down, across)]
        pixels[(*parts, *others)] = grid[(down, across, *others)][
            -down.start % step :: step, -across.start % step :: step
        ]
    return pixels.reshape(-1, 1, *rest)


def _as_series(values: Array, axis: int) -> Array:
    """Dates × bands × rows × columns."""
    moved = np.moveaxis(values, (axis, 0, 1), (0, -2, -1))
    return moved.reshape(len(moved), -1, *moved.shape[-2:])


def _sides(series: Array, date: int) -> tuple[Array, Array]:
    """The dates before and the dates after, each nearest first."""
    return series[:date][::-1][:WINDOW], series[date + 1 :][:WINDOW]


def _median(stack: Array) -> Array:
    """The median along the first axis, leaving out NaN. It is several times as fast as numpy's on short axes."""
    if not len(stack):
        return np.full(stack.shape[1:], np.nan, stack.dtype)
    ordered, count = np.sort(stack, 0), np.isfinite(stack).sum(0, keepdims=True)
    low, high = (np.take_along_axis(ordered, np.maximum(place, 0), 0) for place in ((count - 1) // 2, count // 2))
    return (low[0] + high[0]) / 2


def _core(differences: Array) -> tuple[Array, Array]:
    """The middle and the standard deviation of the crowd of clear pixels in each band, even where they are the fewer.

    They are read from the shortest interval that holds the share CORE of the values (Rousseeuw and Leroy, 1988).
    """
    found = np.full((2, len(differences)), np.nan)
    for band, values in enumerate(differences):
        values = np.sort(values[np.isfinite(values)])
        if len(values) >= FEWEST_VALUES:
            count = math.ceil(CORE * len(values))
            widths = values[count - 1 :] - values[: len(values) - count + 1]
            found[:, band] = values[np.argmin(widths) + count // 2], widths.min() / CORE_WIDTH
    return found[0], found[1]


def _unlike_all_others(series: Array, least: float) -> Array:
    """The dates that scatter far more about even the most like of their neighbours than dates usually do."""
    nearest = np.full(series.shape[:2], np.nan)
    for first, second in ((t, t + lag) for lag in (1, 2, 3) for t in range(len(series) - lag)):
        nearest[[first, second]] = np.fmin(nearest[[first, second]], _core(series[first] - series[second])[1])
    return _median((nearest / np.fmax(_median(nearest), least)).T) > UNLIKE


def _nearest(stack: Array) -> Array:
    """The first value along the first axis that is not NaN."""
    return np.take_along_axis(stack, np.isfinite(stack).argmax(0)[None], 0)[0] if len(stack) else _median(stack)


def _passing(pictures: Array, before: Array, after: Array, scatter: Array) -> Array:
    """The pixels of one date's `pictures` to reject, given the clear dates `before` and `after` it."""
    from scipy.ndimage import binary_dilation, binary_opening, binary_propagation

    def size(difference: Array, least: float) -> Array:
        squares = np.square(difference / np.maximum(scatter, least))
        return np.sqrt(np.nansum(squares, 0) / np.maximum(np.isfinite(squares).sum(0), 1))

    earlier, later = _median(before), _median(after)
    outside = pictures - np.clip(pictures, np.fmin(earlier, later), np.fmax(earlier, later))
    abrupt = np.maximum(*(size(pictures - _nearest(side), FAINTEST) for side in (before, after)))
    known, box = np.isfinite(pictures).any(0), np.ones((3, 3), bool)
    # Missing pixels may complete a patch or join two, so that the thin rim which a cloud mask has left counts too.
    seeds = known & binary_opening(~known | (np.minimum(size(outside, FAINTEST), abrupt) > SURE), box)
    suspects = size(outside, 0) > SUSPECT
    areas = binary_propagation(seeds, box, suspects | (~known & binary_dilation(suspects, box)))
    return binary_dilation(areas & known, box, RIM)
