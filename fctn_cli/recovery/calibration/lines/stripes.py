"""Finds stripes: lines, or stretches of lines, that read the scene with their own gain and offset.

That a line stands out proves nothing, as a scene has lines too. But those vary along their length, a lens spreads them
into their neighbours, and they hide what lies behind them. So a line is judged by its *clarity*: the size of its
response over all that the response leaves unexplained, on the line and beside it. Noise is not deducted from that,
because the scene is not ruled out where noise could hide its signs.
"""

from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.lines.faults import FAULT, faults
from fctn_cli.recovery.calibration.lines.neighbours import NEARBY, Peers, Suspects
from fctn_cli.recovery.calibration.lines.profiles import FAINTEST, SUSPECT, measure_heights
from fctn_cli.recovery.calibration.lines.response import Response, fit_response

ISOLATED = 4.0  # only a line that stands out this many times as far as those around it is tried for proof
CERTAIN = 6.5  # the clarity that proves a stripe on its own
CLEAR = 4.0  # the clarity that several lines must have to prove that the sensor makes stripes
LIKELY = 1.2  # the clarity that suffices for the rest, once it is known to
SEVERAL, COMMON = 3, 0.004  # so many clear lines, and this share of all lines, are more than a scene has
DOUBT = 1.5  # divides the clarity of a line that other pictures share, and of a partial one
SHOULDER = -0.2, 0.7  # a neighbour with such a share of a line's height may be its blur, and counts against it
OWN = 0.6  # a line is its picture's own if this share of its size is left once the peers' detail is taken away
OPAQUE = 0.4  # a line of lower gain hides the scene
KINDS = 4  # whole or partial, and own or shared


class _Verdicts(NamedTuple):
    """What was measured of each suspect."""

    suspects: Suspects
    response: Response
    shared: Array  # whether the pictures that are most like its own have the line too
    kind: Array
    clarity: Array

    def faults(self) -> Array:
        fit = self.response
        gain = np.where(fit.gain < OPAQUE, 0, fit.gain)
        return faults(self.suspects.picture, self.suspects.line, fit.start, fit.stop, gain, fit.offset)


def find_stripes(values: Array, filled: Array, steps: Array, ends: tuple[float, float]) -> Array:
    """The stripes of `values`, pictures × lines × entries, which are shares of the data's range.

    `filled` has their gaps `bridged`, and `steps` are their `steps_across`. Samples at `ends` may have been clipped.
    """
    lines, usable = values.shape[1], np.isfinite(filled[..., 0])
    height, scores, isolation = measure_heights(steps)
    score = usable * scores.max(-1)
    suspect, prominent = score > SUSPECT, (score > 2 * SUSPECT) & (isolation > ISOLATED)
    if not prominent.any():
        return np.empty(0, FAULT)
    peers = Peers.of(filled)

    def examine(chosen: Array, shoulders_count: bool) -> _Verdicts:
        picture, line = np.nonzero(chosen)
        nearby = line[:, None, None] + NEARBY
        at = picture[:, None, None], nearby.clip(0, lines - 1)
        sound = ~suspect[at]
        if shoulders_count:
            part = scores[picture, line].argmax(1)
            share = height[*at, part[:, None, None]] / height[picture, line, part][:, None, None]
            sound |= (SHOULDER[0] < share) & (share < SHOULDER[1])
        suspects = Suspects.between(picture, line, sound & usable[at] & (at[1] == nearby))
        return _examine(suspects, values, filled, peers, ends)

    first = examine(prominent, shoulders_count=True)
    proven, striping = _proof(first, usable)
    # A detector that is faulty in most pictures is so in the rest.
    faulty: Array = np.bincount(first.suspects.line[proven & first.shared], minlength=lines) > 0
    suspect &= striping.any(1, keepdims=True) | faulty
    if not suspect.any():
        return first.faults()[proven]
    # The first round clears the weakest suspects, which then serve as nearer neighbours for the rest.
    for strictness in (0.5, 1):
        second = examine(suspect, shoulders_count=False)
        picture, line, fit = second.suspects.picture, second.suspects.line, second.response
        likely = second.clarity > strictness * LIKELY
        likely &= fit.size > np.maximum(strictness * SUSPECT * fit.error, FAINTEST)
        suspect[picture[~likely], line[~likely]] = False
    likely &= striping[picture, second.kind] | faulty[line]
    found = np.concatenate([second.faults()[likely], first.faults()[proven]])
    return found[np.unique(found["picture"] * lines + found["line"], return_index=True)[1]]


def _proof(verdicts: _Verdicts, usable: Array) -> tuple[Array, Array]:
    """Which suspects are proven stripes; and pictures × `KINDS`, where the sensor is shown to make that kind."""
    suspects, kind = verdicts.suspects, verdicts.kind
    (count, lines), picture, line = usable.shape, suspects.picture, suspects.line
    clear = (verdicts.clarity > CLEAR) & (verdicts.response.size > FAINTEST) & ~suspects.at_edge
    # The lines that were passed over on the way to its neighbours must be clear too, or it is part of a band.
    unclear = usable.copy()
    unclear[picture[clear], line[clear]] = False
    so_far = np.cumsum(unclear, 1)
    clear &= so_far[picture, suspects.around[2] - 1] == so_far[picture, suspects.around[1]]

    tally = np.zeros((count, KINDS))
    np.add.at(tally, (picture[clear], kind[clear]), 1)
    striping = (tally >= SEVERAL * max(1, COMMON * lines)) | (tally.sum(0) >= SEVERAL + COMMON * usable.sum())
    striping &= [len(np.unique(line[clear & (kind == each)])) >= SEVERAL for each in range(KINDS)]
    return clear & ((verdicts.clarity > CERTAIN) | striping[picture, kind]), striping


def _examine(suspects: Suspects, values: Array, filled: Array, peers: Peers, ends: tuple[float, float]) -> _Verdicts:
    """Fit each suspect as it is, and with its peers' detail taken away. The second tells whether they share it."""
    line, own = suspects.line, values[suspects.picture, suspects.line]
    around = suspects.surroundings(filled, suspects.picture)
    fit, shared = fit_response(own, around, ends), np.ones(len(line), bool)
    if len(values) > 1:
        detail = peers.detail(suspects, filled)
        alone = fit_response(
            own, around._replace(scene=around.scene + detail[0], bends=around.bends - detail[1:]), ends
        )
        shared = (alone.size < OWN * fit.size) | (fit.size < OWN / 2 * alone.size)
        plain = shared | (fit.size * alone.unexplained > alone.size * fit.unexplained)
        fit = Response(*(np.where(plain, *pair) for pair in zip(fit, alone, strict=True)))
    # A shared line may be a road or a rule, unless the scene is seen through it. All pictures add to that evidence.
    precision = np.bincount(line, fit.slope_error**-2)[line]
    slope = np.bincount(line, fit.slope * fit.slope_error**-2)[line] / precision
    margin = 2 * precision**-0.5
    transparent = (np.minimum(slope - margin, fit.gain) > OPAQUE) & ~suspects.at_edge
    # A road hides the scene in every band, and stands out in many. A dead line does so in a few.
    shared |= (slope + margin < OPAQUE) & (np.bincount(line)[line] > max(1, len(values) / 4))
    # The shorter a stretch, the more places there are for the scene to fit it by chance.
    share = (fit.stop - fit.start) / values.shape[-1]
    doubt = np.where(share < 1, np.maximum(share**-0.5, DOUBT), 1) * np.where(shared, DOUBT, 1)
    clarity = fit.size / fit.unexplained / doubt * (transparent | ~shared)
    return _Verdicts(suspects, fit, shared, 2 * (share < 1) + shared, clarity)
