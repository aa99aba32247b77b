"""Finds dead and hot lines, which repeat one value while the scene beside them changes."""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.lines.faults import FAULT, faults, within
from fctn_cli.recovery.calibration.lines.profiles import SHORTEST
from fctn_cli.recovery.calibration.medians import median

LEAST_SHARE = 1 / 8  # of a line, that its runs must cover: less may be a highlight or a shadow
FEWEST_SAMPLES = 8  # in a run
WIDEST_BAND = 5  # lines side by side: more are a part of the scene, or its frame
ABRUPT = 0.7  # of the step from a run to the second lines beside it, which the first must have made
LEAST_STEP = 0.01  # of the range: compression flattens fainter detail into runs
SURPRISE = 10  # nats by which a run must be less likely than the least likely one that chance would give


def find_dead_lines(values: Array, filled: Array, ends: tuple[float, float]) -> Array:
    """The runs of one value in `values`, pictures × lines × entries, that the lines beside them make unlikely.

    If neighbouring entries repeat with chance f beside a run of n samples, its surprise is n·log(1 / f).
    `filled` has the gaps `bridged`. `ends` are the values at or beyond which a sample counts as dark or as saturated.
    """
    count, lines, length = values.shape
    picture, line, start, stop = _runs(values, filled)
    if not len(line):
        return np.empty(0, FAULT)
    value, inside, in_run = filled[picture, line, start], within(start, stop, length), np.zeros(values.shape, bool)
    run, entry = np.nonzero(inside)
    in_run[picture[run], line[run], entry] = True

    def side(direction: int) -> Array:
        """The nearest line on that side that does not share most of the run."""
        at, going = line.copy(), np.flatnonzero(line >= 0)
        for _ in range(WIDEST_BAND + 1):
            at[going] += direction
            going = going[(at[going] >= 0) & (at[going] < lines)]
            there = picture[going], at[going]
            same = inside[going] & in_run[there] & (filled[there] == value[going, None])
            going = going[2 * same.sum(1) > (stop - start)[going]]
        return at

    before, after = side(-1), side(1)
    sides = np.stack([np.where(before < 0, after, before), np.where(after >= lines, before, after)]) % lines
    seen, beside = inside & np.isfinite(values[picture, sides]), filled[picture, sides]
    repeats = np.maximum(seen.sum(-1) - np.sum(inside & _changes(beside), -1) - 1, 0).max(0)
    chance = np.minimum((repeats + 1) / (seen.sum(-1).min(0) + 1), 1)
    surprise = -np.sum(inside & np.isfinite(values[picture, line]), 1) * np.log(chance)
    dead = (after - before - 1 <= WIDEST_BAND) & (surprise > math.log(values.size) + SURPRISE)
    # A shadow sinks gradually to black, and a highlight rises so to white. Both are clipped beside the run too.
    further = filled[picture, np.clip(sides + np.sign(sides - line), 0, lines - 1)]
    near, far = (median(np.where(inside, np.abs(each - value[:, None]), np.nan)) for each in (beside, further))
    dead &= (repeats == 0) | ((near.sum(0) > ABRUPT * np.nansum(far, 0)) & (near.min(0) > LEAST_STEP))
    # What most pictures show is the scene's: a frame at the edge, or a road whose value is neither dark nor saturated.
    extreme = (value <= ends[0]) | (value >= ends[1]) | (value == 0)
    runs, extremes = (np.bincount(line, each, lines)[line] for each in (None, extreme))
    dead &= (runs <= count / 2) | ((before >= 0) & (after < lines) & extreme & (extremes > runs / 2))
    return faults(picture, line, start, stop, 0, value)[dead]


def _changes(lines: Array) -> Array:
    """Where an entry differs from the one before it."""
    changes = np.ones(lines.shape, bool)
    np.not_equal(lines[..., 1:], lines[..., :-1], out=changes[..., 1:])
    return changes


def _runs(values: Array, filled: Array) -> tuple[Array, Array, Array, Array]:
    """The picture, line, start and stop of each long run of one value."""
    # A long run covers four of these entries in a row. Few lines have that, and only they are read in full.
    same = ~_changes(filled[..., :: SHORTEST // 4])
    picture, line = np.nonzero((same[..., :-2] & same[..., 1:-1] & same[..., 2:]).any(-1))
    length = values.shape[-1]
    edges = np.append(np.flatnonzero(_changes(filled[picture, line])), len(line) * length)
    samples = np.add.reduceat(np.isfinite(values[picture, line]).ravel(), edges[:-1], dtype=np.int32)
    (long,) = np.nonzero((np.diff(edges) >= SHORTEST) & (samples >= FEWEST_SAMPLES))
    (which, start), entries = np.divmod(edges[long], length), edges[long + 1] - edges[long]
    enough = np.bincount(which, entries)[which] >= LEAST_SHARE * length
    return picture[which][enough], line[which][enough], start[enough], (start + entries)[enough]
