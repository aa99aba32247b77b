"""Screens a whole cube, window by window, so that what is found does not depend on how it is cut into blocks."""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from fctn_cli.arrays import Array, Grid, Window, slabs, whole
from fctn_cli.cube import Axis, Cube
from fctn_cli.errors import InputError
from fctn_cli.recovery.calibration.contamination.areas import MARGIN, find_areas
from fctn_cli.recovery.calibration.contamination.learning import Model, learn
from fctn_cli.recovery.calibration.medians import median
from fctn_cli.recovery.measurement.mask import find_holes
from fctn_cli.recovery.measurement.regions import Piece, Regions
from fctn_cli.recovery.monitor import Journal, Monitor

FEWEST_DATES = 3
ENOUGH_DATES = 8  # with fewer, a first or last date that is unlike the rest may as well be the clear one
STRIDE = 2  # only every second row and column is judged, as areas are wider than that
PIXELS, SAMPLE_ENTRIES = (400, 4000), 1 << 20  # the model is learned from a 16th of the pixels, within these limits
FEWEST_PIXELS = 64  # however long the series is
WILD = 10  # ranges, beyond which a value is cut so that sums do not overflow
NAMED_SHARE, MOST_NAMED = 0.1, 12  # a date is named if that much of its samples is contaminated


@dataclass(frozen=True)
class _Reader:
    """Reads pixels as bands × dates × pixels, where all axes past rows and columns but `axis` count as bands."""

    axis: int
    bands: Array | None = None  # those that have samples
    centre: Array | float = 0.0
    unit: Array | float = 1.0

    def __call__(self, grid: Grid, pixels: Array) -> Array:
        """The `pixels`, by their rising flat positions. One that has some bands gets its usual value in the others."""
        width, picked = grid.shape[1], np.empty((len(pixels), *grid.shape[2:]), grid.dtype)
        for down, across, *others in slabs(grid.shape):
            first = down.start * width + across.start
            inside = slice(*np.searchsorted(pixels, [first, (down.stop - 1) * width + across.stop]))
            if inside.stop > inside.start:
                rows, columns = np.divmod(pixels[inside], width)
                picked[(inside, *others)] = grid[(down, across, *others)][rows - down.start, columns - across.start]
        series = np.moveaxis(picked, (self.axis - 1, 0), (-2, -1)).reshape(-1, grid.shape[self.axis], len(pixels))
        return series if self.bands is None else self.standard(series)

    def standard(self, series: Array) -> Array:
        series = np.ascontiguousarray(((series[self.bands] - self.centre) / self.unit).clip(-WILD, WILD), np.float32)
        missing = np.isnan(series)
        if (lacking := missing & ~missing.all(0)).any():
            np.copyto(series, np.nan_to_num(median(series.swapaxes(1, 2)))[:, None], where=lacking)
        return series


def screen(cube: Cube, seen: Array, asked: bool, entries: int, monitor: Monitor) -> Regions | None:
    """The contaminated areas of a `cube`, found within the memory of a block of that many `entries`.

    Unless they were `asked` for, they are sought only in a dated series with clouds masked, and must be distinct.
    """
    axis, journal = _time_axis(cube, monitor.journal) if asked else _masked_dates(cube), monitor.journal
    if axis is None:
        return None
    with journal.stage("screening"):
        learned = _learn(cube, axis, seen, FEWEST_DATES if asked else ENOUGH_DATES, journal)
        if learned is None or not (asked or learned[1].distinct):
            return None
        pieces, found, samples = _search(cube.values, *learned, entries, monitor)
    if doubtful := _names(cube.axes[axis], found > NAMED_SHARE * samples):
        journal.figures["doubtful_dates"] = doubtful
        if asked:
            journal.notes.append(f"Rejected clouds, haze or other passing areas on {_listed(doubtful)}.")
        else:
            journal.warnings.append(
                f"Unmasked clouds, haze or snow seem to lie on {_listed(doubtful)}. They are kept as observed, "
                "but fill no gap. `robust --outliers regions` replaces them."
            )
    height, width, length = (cube.values.shape[each] for each in (0, 1, axis))
    return Regions(axis, length, (np.arange(height), np.arange(width), np.arange(length)), pieces)


def _time_axis(cube: Cube, journal: Journal) -> int:
    """The axis to compare along: time, or else the last that is no picture's and no colour."""
    shape = cube.values.shape
    others = [place for place in range(2, len(shape)) if cube.axes[place].role != "colour"]
    places = [place for place in others if cube.axes[place].role == "time"] or [p for p in others if shape[p] > 1]
    if not places or shape[places[-1]] < FEWEST_DATES:
        raise InputError(
            f"--outliers regions compares dates, and needs at least {FEWEST_DATES}. "
            "Give a series, and name its time axis with --axes if need be."
        )
    if cube.axes[places[-1]].role != "time":
        journal.warnings.append(
            f"Comparing along the axis of length {shape[places[-1]]}, as none is time. Name one with --axes."
        )
    return places[-1]


def _masked_dates(cube: Cube) -> int | None:
    """The axis that has dates, unless the middle of the cube shows that entries are missing at random."""
    shape = cube.values.shape
    axis = next((place for place in range(2, len(shape)) if cube.axes[place].days is not None), None)
    if axis is None or shape[axis] < ENOUGH_DATES:
        return None
    sides = [32, 32, *(64 if place == axis else 4 for place in range(2, len(shape)))]
    middle = tuple(slice(max(n - side, 0) // 2, min((n + side) // 2, n)) for n, side in zip(shape, sides, strict=True))
    known = np.moveaxis(np.isfinite(cube.values[middle]), (0, 1), (-2, -1))
    return axis if known.all() or not known.any() or find_holes(known).any() else None


def _learn(cube: Cube, axis: int, seen: Array, fewest: int, journal: Journal) -> tuple[_Reader, Model] | None:
    """From the `seen` pixels on an even lattice. None if under `fewest` dates have samples."""
    shape, count = cube.values.shape, int(np.count_nonzero(seen))
    wanted = max(min(int(np.clip(count // 16, *PIXELS)), SAMPLE_ENTRIES // math.prod(shape[2:])), FEWEST_PIXELS)
    step = max(math.isqrt(count // wanted), 1)
    rows, columns = np.nonzero(seen[step // 2 :: step, step // 2 :: step])
    pixels = (rows * step + step // 2) * shape[1] + columns * step + step // 2 if len(rows) else np.flatnonzero(seen)
    series = _Reader(axis)(cube.values, pixels[np.unique(np.linspace(0, len(pixels) - 1, wanted).astype(int))])
    known = np.isfinite(series)
    if np.count_nonzero(known.any((0, 2))) < fewest:
        return None
    bands = np.flatnonzero(known.any((1, 2)))
    low, high = np.array([np.quantile(series[k][known[k]], [0.01, 0.99]) for k in bands], series.dtype).T
    unit = np.where(high > low, high - low, np.max(high - low) or np.abs(high).max() or 1)
    reader = _Reader(axis, bands, low[:, None, None], unit[:, None, None])
    series, dates = reader.standard(series), cube.axes[axis]
    model, sampled = learn(series, dates.positions(shape[axis]), dates.days), known.any((0, 2))
    clear = sampled & ~model.unlike
    at_an_end = model.unlike & ~(np.maximum.accumulate(clear) & np.maximum.accumulate(clear[::-1])[::-1])
    if sampled.sum() < ENOUGH_DATES and at_an_end.any():
        journal.warnings.append(
            f"The series is too short to tell clouds from a lasting change at its ends, so it keeps "
            f"{_listed(_names(dates, at_an_end))}. If they are overcast, hide them with --mask."
        )
        level, share = np.where(at_an_end, np.nan, model.level), np.where(at_an_end, 0, model.share)
        model = replace(model, level=level, share=share, overcast=model.overcast & ~at_an_end)
    return reader, model


def _search(
    grid: Grid, reader: _Reader, model: Model, entries: int, monitor: Monitor
) -> tuple[tuple[Piece, ...], Array, Array]:
    """The areas, and for each date about how many samples lie in them and how many it has."""
    shape, margin = grid.shape, STRIDE * MARGIN
    side = STRIDE * max(math.isqrt(2 * entries // math.prod(shape[2:])) - 2 * MARGIN, MARGIN)
    spans = [[range(start, min(start + side, n)) for start in range(0, n, side)] for n in shape[:2]]
    pieces, counts = [], np.zeros((2, shape[reader.axis]))
    for number, own in enumerate(product(*spans)):
        monitor.advance("screening", number / len(spans[0]) / len(spans[1]))
        wide = [slice(max(at.start - margin, 0), min(at.stop + margin, n)) for at, n in zip(own, shape, strict=False)]
        window = Window(grid, (*wide, *whole(shape[2:])))
        lattice = np.arange(math.prod(window.shape[:2])).reshape(window.shape[:2])[::STRIDE, ::STRIDE]
        features = np.tensordot(model.projection, reader(window, lattice.ravel()), 1)
        features[:, np.isnan(model.level[0])] = np.nan
        features = features.reshape(*features.shape[:2], *lattice.shape)
        rows, columns = ((np.array(at) - part.start) // STRIDE for at, part in zip(own, wide, strict=True))
        found, inner = find_areas(features, model), np.s_[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        found[np.isnan(model.level[0])] = False
        known = np.isfinite(features[0][inner])
        counts += (found[inner] & known).sum((1, 2)), known.sum((1, 2))
        pieces.append(Piece.of(own[0], own[1], np.moveaxis(found, 0, 2)[np.ix_(rows, columns)]))
    return tuple(pieces), counts[0], counts[1]


def _names(axis: Axis, chosen: Array) -> list[str]:
    """The `chosen` dates as a user knows them: by day, with the time if two share one, or else by their number."""
    if (days := axis.days) is None:
        return [str(place) for place in np.flatnonzero(chosen)]
    moments = np.datetime64(0, "s") + np.rint(86400 * days).astype("m8[s]")
    shared = len(np.unique(moments.astype("M8[D]"))) < len(days)
    return [str(each) for each in moments[chosen].astype("M8[m]" if shared else "M8[D]")]


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more, which the report lists" * (len(names) > MOST_NAMED)
    counted = " (counting from 0)" * names[0].isdigit()
    return f"{len(names)} date{'s' * (len(names) > 1)}: {', '.join(names[:MOST_NAMED])}{counted}{more}"
