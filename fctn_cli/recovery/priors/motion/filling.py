"""Fills the gaps of a clip, frames × channels × rows × columns, with what other frames show along the optical flow."""

from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import each
from fctn_cli.recovery.priors.motion.flow import as_bytes, blurred, flow, inside, spread, warp, widened

RIM = 2  # pixels around a hole, in which the first guess still misleads the flow
FILLED_TRUST = 0.1  # the weight of a pixel that was itself filled in, against an observed one
SEAM = 2.0  # pixels: the reach of the misfit at a hole's edge into the hole
SEAM_SHARE = 0.5  # of that misfit that is carried over; the rest is grain
ALIGNED_TRUST = 4  # the weight of two neighbours that were aligned with each other, against one
OUTSIDE = 1e-3  # the weight of what lies beyond a picture's edge
AGREEMENT = 4.0  # pixels: the reach over which two frames are compared
GRAIN = 1e-5  # a smaller squared difference, in the unit range, tells no flow from another
UNRELATED = 0.35  # two frames lie across a cut if the flow leaves this share of their variance unexplained


def patch_holes(clip: Array, known: Array, asked: Array) -> Array:
    """Fill the holes of the `asked` frames from the frames before and after it. `clip` holds a first guess in them."""
    clip, trust = clip.copy(), np.asarray(known.all(1), np.float32)
    holed = np.flatnonzero(asked & ~known.all((1, 2, 3)))
    for last in (False, True) if len(holed) else ():  # a third round gains little
        patched = list(each(partial(_patched, clip, known, trust, as_bytes(clip.mean(1)), last), holed))
        for frame, (picture, own_trust) in zip(holed, patched, strict=True):
            clip[frame], trust[frame] = picture, own_trust
    return clip


def _patched(clip: Array, known: Array, trust: Array, grey: Array, align: bool, frame: int) -> tuple[Array, Array]:
    """One frame with its holes filled, and the trust in each of its pixels.

    The flow in a hole is continued from around it. What moves otherwise shows only in the two neighbours, so with
    `align` the frame halfway between their guesses is a third.
    """
    hole = ~known[frame].all(0)
    sure, guesses, sights = ~widened(hole, RIM), [], []
    for other in (other for other in (frame - 1, frame + 1) if 0 <= other < len(clip)):
        moves = flow(grey[frame], grey[other])
        moves = spread(moves, sure & (warp(trust[other], moves, linear=True) > FILLED_TRUST / 2))
        sights.append(warp(trust[other], moves, linear=True) * inside(moves) + OUTSIDE)
        guesses.append(_fitted(warp(clip[other], moves), sights[-1], clip[frame], hole))
    halfway = between(guesses[0][0], guesses[1][0], np.array([0.5])) if align and len(guesses) == 2 else None
    if halfway is not None:
        picture, weight = _fitted(halfway[0], np.minimum(*sights), clip[frame], hole)
        guesses.append((picture, ALIGNED_TRUST * weight))
    filled = np.where(known[frame], clip[frame], _weighted_mean(guesses))
    return filled, np.where(hole, FILLED_TRUST * np.max(sights, 0), 1)


def _fitted(guess: Array, seen: Array, picture: Array, hole: Array) -> tuple[Array, Array]:
    """A `guess` at `picture`, made to meet it at the edges of the `hole`, and its weight at each pixel.

    The weight is inversely proportional to the squared misfit around the hole. So a guess from across a cut, or from
    a frame in which the place is covered, has next to none.
    """
    around = ~hole * seen
    guess = guess + _mean(picture - guess, around)
    misfit, nearby = picture - guess, blurred(around, SEAM)
    square = blurred(np.square(misfit).mean(0) * around, SEAM) / (nearby + 1e-9)
    guess += SEAM_SHARE * blurred(misfit * around, SEAM) / (nearby + 1e-2)
    return guess, seen / (spread(square, around > 0.5) + 1e-10)


def between(first: Array, last: Array, shares: Array) -> Array | None:
    """The frames that lie those `shares` of the way from `first` to `last`, or None if a cut lies between the two.

    Each of several flows gives one estimate: the flows from either end, found in two ways, and standing still.
    Where a flow brings the two frames into agreement, its estimate outweighs the others.
    """
    grey = as_bytes(np.stack([first.mean(0), last.mean(0)]))
    pairs = [(flow(grey[0], grey[1], fine), flow(grey[1], grey[0], fine)) for fine in (True, False)]
    if _unrelated(first, last, *pairs[0]):
        return None

    def frame(share: float) -> Array:
        flows = [np.zeros_like(pairs[0][0])]
        for forward, backward in pairs:
            flows += [_passing(forward, share), -_passing(backward, 1 - share)]
        return _weighted_mean([guess for moves in flows for guess in _from_both_ends(first, last, moves, share)])

    return np.stack([frame(share) for share in shares.tolist()])


def is_cut(first: Array, last: Array) -> bool:
    """Whether two frames show different scenes."""
    if _unexplained(first, last, np.zeros((2, *first.shape[1:]), np.float32)) <= UNRELATED:
        return False
    grey = as_bytes(np.stack([first.mean(0), last.mean(0)]))
    return _unrelated(first, last, flow(grey[0], grey[1]), flow(grey[1], grey[0]))


def _unrelated(first: Array, last: Array, forward: Array, backward: Array) -> bool:
    return min(_unexplained(first, last, forward), _unexplained(last, first, backward)) > UNRELATED


def _from_both_ends(first: Array, last: Array, moves: Array, share: float) -> list[tuple[Array, Array]]:
    """Both frames moved to that `share` of the way, with weights inversely proportional to their squared difference."""
    ways = (-share * moves, (1 - share) * moves)
    early, late = warp(first, ways[0]), warp(last, ways[1])
    in_first, in_last = (inside(way) + OUTSIDE for way in ways)
    both = in_first * in_last
    square = blurred(np.square(early - late).mean(0) * both, AGREEMENT) / blurred(both, AGREEMENT) + GRAIN
    return [(early, (1 - share) * in_first / square), (late, share * in_last / square)]


def _passing(moves: Array, share: float) -> Array:
    """At each pixel, the flow of the point that passes it after that `share` of its way."""
    passing = moves
    for _ in range(2):
        passing = warp(moves, -share * passing, linear=True)
    return passing


def _unexplained(source: Array, target: Array, moves: Array) -> float:
    """1 less the correlation of `source` with what the flow finds for it in `target`."""
    seen = inside(moves) + OUTSIDE
    a, b = (picture - _mean(picture, seen) for picture in (source, warp(target, moves, linear=True)))
    return float(np.sum(seen * (a - b) ** 2) / (np.sum(seen * (a * a + b * b)) + 1e-20))


def _mean(picture: Array, weight: Array) -> Array:
    """Of each channel."""
    return np.sum(picture * weight, (1, 2), keepdims=True) / (weight.sum() + 1e-9)


def _weighted_mean(guesses: list[tuple[Array, Array]]) -> Array:
    """Of pictures that each come with a weight for each pixel."""
    pictures, weights = map(np.array, zip(*guesses, strict=True))
    return np.einsum("kcij,kij->cij", pictures, weights / weights.sum(0))
