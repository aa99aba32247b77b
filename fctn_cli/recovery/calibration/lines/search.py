"""The faulty rows and columns of a whole cube: found window by window, and undone in any region."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from threading import Lock
from typing import Any, Literal, TypeAlias

import numpy as np

from fctn_cli import parallel
from fctn_cli.arrays import Array, Grid, Region
from fctn_cli.recovery.calibration.lines.dead import find_dead_lines
from fctn_cli.recovery.calibration.lines.faults import FAULT
from fctn_cli.recovery.calibration.lines.pattern import with_pattern
from fctn_cli.recovery.calibration.lines.profiles import SHORTEST, WIDEST, steps_across
from fctn_cli.recovery.calibration.lines.stripes import find_stripes
from fctn_cli.recovery.calibration.medians import bridged

WINDOW_ENTRIES = 1 << 20  # the search takes about 40 bytes for each, and runs on two windows at once
NARROWEST, MARGIN = 64, 8  # lines in a window, and those at its sides that only serve as neighbours
ROUNDING = 1e-5  # of the range: an extreme value may have moved this far on its way to float32
SPARSEST = 0.15  # with a smaller share of samples, too few lie side by side to show a line
BATCH_ENTRIES = 1 << 18
DIRECTIONS = ("row", "column")
SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")

Index: TypeAlias = tuple[slice | Array, ...]  # the positions along each axis; an array only for rows or columns


@dataclass(frozen=True)
class Lines:
    """The `FAULT` records of the rows, and of the columns, of an array that is rows × columns × the rest.

    `places` holds the cube's numbers for the array's rows and columns, in which `start` and `stop` count.
    """

    others: tuple[int, ...]
    places: tuple[Array, ...]
    faults: tuple[Array, ...]

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Lines":
        return cls(shape[2:], (np.arange(shape[0]), np.arange(shape[1])), (np.empty(0, FAULT),) * 2)

    def part(self, index: Index) -> "Lines":
        """Those of a block. `index` names every axis, and may take a line twice."""
        numbers = np.full(self.others, -1)
        others, cut = numbers[index[2:]].shape, []
        numbers[index[2:]] = np.arange(math.prod(others)).reshape(others)
        for found, places, taken in zip(self.faults, self.places, index, strict=False):
            found = found[np.argsort(found["line"], kind="stable")]
            firsts, lasts = (np.searchsorted(found["line"], np.arange(len(places))[taken], end) for end in SIDES)
            found = np.concatenate([found[first:last] for first, last in zip(firsts, lasts, strict=True)])
            found["line"] = np.repeat(np.arange(len(firsts)), lasts - firsts)
            found["picture"] = numbers.ravel()[found["picture"]]
            cut.append(found[found["picture"] >= 0])
        return Lines(others, (self.places[0][index[0]], self.places[1][index[1]]), tuple(cut))

    def undone(self, values: Array) -> Array:
        """`values` without their stripes, and with NaN on dead lines."""
        if not any(map(len, self.faults)):
            return values
        mended = np.array(values, order="C")
        for axis, found in enumerate(self.faults):
            _undo(np.moveaxis(mended.reshape(*values.shape[:2], -1), (2, axis), (0, 1)), found, self.places[1 - axis])
        return mended

    def listed(self, unit: float = 1.0) -> list[dict[str, Any]]:
        """For the report: one entry for each line and kind of fault, with the pictures that have it.

        Offsets are multiplied by `unit`.
        """
        entries = []
        for direction, found in zip(DIRECTIONS, self.faults, strict=True):
            kinds = np.select([found["gain"] == 0, found["gain"] == 1], ["dead", "offset"], "gain")
            for kind in ("dead", "offset", "gain"):
                ordered = np.sort(found[kinds == kind], order=["line", "picture"])
                lines, firsts = np.unique(ordered["line"], return_index=True)
                for line, same in zip(lines, np.split(ordered, firsts[1:]), strict=False):
                    entry = {"along": direction, "index": int(line), "kind": kind}
                    entry["bands"] = np.unique(same["picture"]).tolist()
                    entry |= {"from": int(same["start"].min()), "to": int(same["stop"].max())}
                    sizes = {"offset": unit * same["offset"]} | ({"gain": same["gain"]} if kind == "gain" else {})
                    if kind != "dead":
                        entry |= {name: [float(f"{size:.4g}") for size in each] for name, each in sizes.items()}
                    entries.append(entry)
        return entries


def find_lines(observed: Grid, low: float, high: float) -> Lines:
    """Search `observed`, whose plausible samples lie between `low` and `high`, in bounded memory."""
    found, reading = [], Lock()
    numbers = np.arange(math.prod(observed.shape[2:])).reshape(observed.shape[2:])

    def within(axis: int, place: tuple[Region, slice]) -> Array:
        region, core = place
        with reading:  # not every format's library can be read from two threads
            window = np.moveaxis(observed[region], (axis, 1 - axis), (-2, -1))
        here = _search(window, low, high)
        here["picture"] = numbers[region[2:]].ravel()[here["picture"]]
        here["line"] += region[axis].start
        return np.asarray(here[(core.start <= here["line"]) & (here["line"] < core.stop)])

    for axis in (0, 1):
        windows = _windows(observed.shape, axis) if min(observed.shape[:2]) >= 3 else ()
        found.append(np.concatenate([np.empty(0, FAULT), *parallel.each(partial(within, axis), windows, ahead=1)]))
    return replace(Lines.none(observed.shape), faults=tuple(found))


def _search(window: Array, low: float, high: float) -> Array:
    """The faults of … × lines × entries."""
    known, span = np.isfinite(window), high - low
    if known.mean() < SPARSEST * known.any(tuple(range(known.ndim - 2))).mean():
        return np.empty(0, FAULT)
    values = np.ascontiguousarray(np.clip(window / span, low / span - 1, high / span + 1), np.float32)
    pictures = values.reshape(-1, *values.shape[-2:])
    filled, ends = bridged(pictures), (low / span + ROUNDING, high / span - ROUNDING)
    found = find_dead_lines(pictures, filled, ends)
    if len(found):
        _undo(pictures, found, np.arange(pictures.shape[-1]))
        filled = bridged(pictures)
    if pictures.shape[1] > 2 * WIDEST and pictures.shape[2] >= SHORTEST:
        steps = steps_across(pictures, filled)
        found = np.concatenate([with_pattern(find_stripes(pictures, filled, steps, ends), steps), found])
    found["offset"] *= span
    return found


def _undo(pictures: Array, found: Array, places: Array) -> None:
    """Mend `pictures` × lines × entries in place."""
    kinds = found[found["gain"] != 0], found[found["gain"] == 0]  # a line may be both striped and partly dead
    for batch in (
        each for kind in kinds for each in np.array_split(kind, 1 + len(kind) * len(places) // BATCH_ENTRIES)
    ):
        record, entry = np.nonzero((batch["start"][:, None] <= places) & (places < batch["stop"][:, None]))
        at = batch["picture"][record], batch["line"][record], entry
        gain = np.where(batch["gain"] == 0, np.nan, batch["gain"])
        pictures[at] = (pictures[at] - batch["offset"][record]) / gain[record]


def _windows(shape: tuple[int, ...], axis: int) -> Iterator[tuple[Region, slice]]:
    """Regions that hold whole lines along the other axis of the picture, and the lines that each answers for."""
    lines, length = shape[axis], shape[1 - axis]
    groups = list(picture_groups(shape[2:], int(np.clip(WINDOW_ENTRIES // (length * min(lines, NARROWEST)), 4, 256))))
    pictures = math.prod(part.stop - part.start for part in groups[0])
    width = max(WINDOW_ENTRIES // (length * pictures), NARROWEST)
    for core in _even_parts(lines, width if lines <= width else width - 2 * MARGIN):
        across = slice(max(core.start - MARGIN, 0), min(core.stop + MARGIN, lines))
        for group in groups:
            yield ((slice(0, length), across) if axis else (across, slice(0, length))) + group, core


def picture_groups(others: tuple[int, ...], most: int) -> Iterator[Region]:
    """Cover the non-spatial axes with regions of at most `most` pictures, cutting the longest axis first."""
    sides = list(others)
    while math.prod(sides) > most:
        longest = sides.index(max(sides))
        sides[longest] = sides[longest] * 4 // 5
    return product(*map(_even_parts, others, sides))


def _even_parts(length: int, longest: int) -> list[slice]:
    count = math.ceil(length / longest)
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]
