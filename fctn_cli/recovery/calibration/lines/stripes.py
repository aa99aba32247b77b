"""Finds stripes: lines, or stretches of lines, that read the scene with their own offset or gain.

A stripe differs from the lines on both sides of it by the same amount all along, does not spill into them, and lets
the scene's texture through. An edge differs on one side only, a lens spreads a real line, and a road hides the texture.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.lines.faults import FAULT, faults, within
from fctn_cli.recovery.calibration.lines.ridges import (
    AROUND,
    SHORTEST,
    SUSPECT,
    Ridges,
    fit_ridges,
    grains,
    prominent_lines,
    texture_slope,
)
from fctn_cli.recovery.calibration.medians import middle

# A line's score and contrast must pass these to be likely, which counts once the sensor is known to make stripes;
# to be sure, which many together must be to show that; and to be certain on its own.
LIKELY, SURE, CERTAIN = (SUSPECT, 1.5), (6.0, 5.0), (10.0, 16.0)
GLARING = 64.0  # a line of this clarity is a stripe however far off its sound neighbours are
COMMON = 0.004  # the share of sure lines that shows it; a clean scene has a tenth of that
USUAL = 0.2  # the share of the sure stripes that makes their kind (whole or partial, own or shared) a usual one
FAINTEST_SURE = 0.007  # of the range: compression makes lines of one or two grey levels
SHORTEST_SURE = 24  # entries of a partial stripe
RECURRING = 0.6  # a line that stands out in this share of the pictures belongs to none of them alone
FIRST_LOOK = 100  # whole lines, and as many stretches
DWARFED = 0.12  # a line this much fainter than the next, or than the usual stripe, is the scene's
ROUNDS = 3
PEERS, LAG = 3, 6  # the pictures that predict a picture's detail, chosen by their differences over this many entries
OWN = 0.6  # a line is its picture's own if this share of its size is left when the peers' detail is taken away
WILD = 3.0  # standard deviations, beyond which an entry of a line is an outlier


@dataclass(frozen=True)
class _Suspects:
    """Lines, and the lines around them that are not suspect: two on each side, nearest in the middle."""

    picture: Array
    line: Array
    around: Array  # 4 × suspects; at an edge of the picture, the other side stands in

    @classmethod
    def among(cls, suspect: Array, sound: Array) -> "_Suspects":
        picture, line = np.nonzero(suspect & (sound.sum(1, keepdims=True) >= 4))
        listed, counts = np.nonzero(sound)[1], sound.sum(1)
        first, rank = (np.cumsum(counts) - counts)[picture], np.cumsum(sound, 1)[picture, line]
        ranks = rank + np.array([-2, -1, 0, 1])[:, None]
        ranks = np.where(ranks < 0, -1 - ranks, np.minimum(ranks, 2 * counts[picture] - 1 - ranks))
        return cls(picture, line, listed[first + ranks])

    def surroundings(self, filled: Array, picture: Array) -> tuple[Array, Array, Array]:
        """In `picture`: each line's linear interpolation, the second differences beside it, the outer lines' mean."""
        beside, (before, after) = filled[picture, self.around], self.around[1:3]
        share = np.where(after > before, (self.line - before) / np.maximum(after - before, 1), 0).astype(np.float32)
        steps, distances = np.diff(beside, axis=0), np.maximum(np.abs(np.diff(self.around, axis=0)), 1)
        bends = np.diff(steps / distances[..., None].astype(np.float32), axis=0)
        return beside[1] + share[:, None] * steps[1], bends, (beside[0] + beside[3]) / 2


class _Verdicts(NamedTuple):
    """What was measured of each suspect."""

    suspects: _Suspects
    ridges: Ridges
    shared: Array  # whether the pictures that are most like its own have the line too
    hides: Array  # whether it clearly hides the scene's texture
    plausible: Array  # whether it can be a stripe at all
    proven: Array  # whether it can be a stripe without others to speak for it

    def passes(self, least: tuple[float, float], share: Array | float = 1.0) -> Array:
        ridges = self.ridges
        strong = self.proven & (np.abs(ridges.size) > FAINTEST_SURE)
        return strong & (ridges.score > share * least[0]) & (ridges.clarity > share * least[1])


def find_stripes(values: Array, filled: Array, steps: Array) -> Array:
    """The stripes of `values`, pictures × lines × entries, which are shares of the data's range.

    `filled` has their gaps `bridged`, and `steps` are their `steps_across`.
    """
    count, lines, length = values.shape
    if lines <= 2 * AROUND or length < SHORTEST:
        return np.empty(0, FAULT)
    usable, peers, grain = np.isfinite(filled[..., 0]), _peers(filled), grains(values)
    prominence, roughness = prominent_lines(steps)
    suspect = usable & (prominence.max(0) > 1)
    recurs = (suspect.mean(0) > RECURRING) & (count > PEERS)

    def examine(chosen: Array) -> _Verdicts:
        suspects = _Suspects.among(chosen, usable & ~suspect)
        return _weigh(suspects, *_measure(suspects, values, filled, peers, roughness, grain, recurs), values, filled)

    # Most cubes have no stripe, which a look at their most prominent lines shows.
    bars = np.sort(prominence.reshape(2, -1))[:, -min(FIRST_LOOK, suspect.size), None, None]
    if not examine(suspect & (prominence >= bars).any(0)).passes(SURE).any():
        return np.empty(0, FAULT)
    # Lines that are cleared become the neighbours of the rest, and so betray a ridge that is several lines wide.
    for turn in range(1, ROUNDS + 1):
        verdicts = examine(suspect)
        picture, line, ridges = verdicts.suspects.picture, verdicts.suspects.line, verdicts.ridges
        likely = (ridges.score > LIKELY[0] * turn / ROUNDS) & (ridges.contrast > LIKELY[1] * turn / ROUNDS)
        sizes = np.zeros((count, lines + 2))
        sizes[picture, line + 1] = np.abs(ridges.size)
        likely &= np.abs(ridges.size) > DWARFED * np.maximum(sizes[picture, line], sizes[picture, line + 2])
        suspect[picture[~likely], line[~likely]] = False
    found = _believed(verdicts, likely, usable, length)
    gain = np.where(verdicts.hides & ~verdicts.shared, 0, ridges.gain)
    return faults(picture, line, ridges.start, ridges.stop, gain, ridges.offset)[found]


def _believed(verdicts: _Verdicts, likely: Array, usable: Array, length: int) -> Array:
    """The stripes that are certain; and, if many are sure, the likely ones that are of their kind or on their lines."""
    (count, lines), picture, line = usable.shape, verdicts.suspects.picture, verdicts.suspects.line
    ridges, shared = verdicts.ridges, verdicts.shared
    partial, sure = ridges.stop - ridges.start < length, verdicts.passes(SURE)
    before, after = verdicts.suspects.around[1:3]
    at_edge = before == after
    marked = np.zeros((count, lines + 2), bool)
    marked[picture[sure], line[sure] + 1] = True
    # A line is certain only if those that were passed over to reach its neighbours are stripes too.
    first, last = np.where(before > line, 0, before + 1), np.where(after < line, lines, after)
    tally = np.cumsum(marked, 1)
    found = verdicts.passes(CERTAIN, 1 + 0.5 * (partial | (ridges.gain != 1)) + 0.5 * (shared | at_edge))
    found &= (tally[picture, last] - tally[picture, first] == last - first) | (ridges.clarity > GLARING)
    apart = sure & ~marked[picture, line] & ~marked[picture, line + 2]  # a tower is many lines side by side
    everywhere = apart.sum() >= 2 + COMMON * usable.sum()
    in_picture = np.bincount(picture[apart], minlength=count)
    striped = (in_picture >= (1 if everywhere else max(3, 4 * COMMON * lines)))[picture]
    kind = np.where(partial, 2, 4 * (ridges.gain != 1)) + shared
    usual = np.bincount(kind[sure & striped], minlength=6)[kind] >= USUAL * np.sum(sure & striped)
    clear = ridges.clarity > np.where(kind < 2, LIKELY[1], 2 * LIKELY[1])
    found |= (striped | everywhere) & sure & (usual | (ridges.clarity > CERTAIN[1]))
    clear &= ~shared | (np.bincount(line[likely & clear], minlength=lines)[line] >= min(count, 2))
    found |= striped & likely & verdicts.plausible & clear & usual
    on_line = np.bincount(line[found & shared], minlength=lines)[line] > count / (8 if everywhere else 4)
    found |= on_line & likely & shared
    return found & (np.abs(ridges.size) > DWARFED * np.median(np.abs(ridges.size[found]))) if found.any() else found


def _peers(filled: Array) -> tuple[Array, Array]:
    """For each picture, the others that are most like it, and its slopes on them. Offsets along lines play no part."""
    some = filled[:, :: 1 + filled[0].size // 8192]
    changes = np.nan_to_num(some[..., LAG::2] - some[..., :-LAG:2]).reshape(len(filled), -1).clip(-1, 1)
    products = changes @ changes.T
    slopes = products / (np.diag(products) + 1e-12)
    likeness = slopes * products - np.diag(np.full(len(filled), np.inf))
    best = np.argsort(-likeness, 1, kind="stable")[:, : min(PEERS, len(filled) - 1)]
    return best.T, np.take_along_axis(slopes, best, 1).T


def _measure(
    suspects: _Suspects,
    values: Array,
    filled: Array,
    peers: tuple[Array, Array],
    roughness: Array,
    grain: Array,
    recurs: Array,
) -> tuple[Ridges, Array]:
    """Fit each suspect with its peers' detail taken away; or as it is, if it is shared with them. Say which."""
    picture, line = suspects.picture, suspects.line
    own, (scene, bends, witness) = values[picture, line], suspects.surroundings(filled, picture)
    plain = fit_ridges(own, scene, bends, witness, roughness[picture], grain[picture])
    details = []
    for peer, slope in zip(*(each[:, picture] for each in peers), strict=True):
        peer_scene, peer_bends, _ = suspects.surroundings(filled, peer)
        details.append(np.nan_to_num([filled[peer, line] - peer_scene, *peer_bends]) * slope[:, None])
    if not details:
        return plain, np.ones(len(line), bool)
    detail = middle(*[*details, np.zeros_like(details[0])][:3]) if len(details) > 1 else details[0]
    alone = fit_ridges(own, scene + detail[0], bends - detail[1:], witness, roughness[picture] / 2, grain[picture])
    share = alone.size * plain.size / (plain.size**2 + 1e-12)
    own_line = (share > OWN) & (share < 2 / OWN) & (~recurs[line] | (_merit(alone) > 1))
    plainer = ~own_line | (_merit(plain) > 2 * _merit(alone))
    return Ridges(*(np.where(plainer, *pair) for pair in zip(plain, alone, strict=True))), ~own_line


def _merit(ridges: Ridges) -> Array:
    return np.minimum(ridges.score / SURE[0], ridges.clarity / SURE[1])


def _weigh(suspects: _Suspects, ridges: Ridges, shared: Array, values: Array, filled: Array) -> _Verdicts:
    """Tell stripes from roads, which hide the texture, and from the frame."""
    (lines, length), picture, line = values.shape[1:], suspects.picture, suspects.line
    scene, _, witness = suspects.surroundings(filled, picture)
    mended = (values[picture, line] - ridges.offset[:, None]) / ridges.gain[:, None]
    scatter = ridges.scatter / ridges.gain
    weight = within(ridges.start, ridges.stop, length) & (np.abs(mended - scene) <= WILD * scatter[:, None])
    through, doubt = texture_slope(mended, scene, witness, weight, scatter)
    hides = through + 3 * doubt < 0.6
    # A line in many pictures needs proof that the texture passes through it, to which they all contribute.
    precision = np.bincount(line, doubt**-2, lines)[line]
    pooled, margin = np.bincount(line, through * doubt**-2, lines)[line] / precision, 2 * precision**-0.5
    at_edge, whole = suspects.around[1] == suspects.around[2], ridges.stop - ridges.start == length
    lets_through = ~at_edge & (np.abs(pooled - 1) < 0.35 + margin)
    plausible = np.where(shared, lets_through, ~hides | (_merit(ridges) > CERTAIN[1] / SURE[1]))
    plausible &= (suspects.around[2] - suspects.around[1] <= AROUND + 1) | (ridges.clarity > GLARING)
    long = whole | (~at_edge & (ridges.stop - ridges.start >= SHORTEST_SURE))
    return _Verdicts(suspects, ridges, shared, hides, plausible, plausible & long & (~shared | (pooled - margin > 0.4)))
