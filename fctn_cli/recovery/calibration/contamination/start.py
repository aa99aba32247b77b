"""The dates that learning first takes for clear. The EM algorithm does not recover from a start that is half haze."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.courses import fitted

NEIGHBOURS = 6  # dates on each side, among which a date's likes are sought
DOUBTED = 0.02  # the weight of a date that is not taken for clear
LEAST_SCATTER = 0.002  # of a band's range, so that a scene without noise may still change a little
EDGE, REFITS = 0.4, 6  # the share of the dates that the envelope is fitted to, and how often they are chosen
QUANTILES, BETWEEN = (0.05, 0.35), 1.26  # that measure the scatter at the envelope, and their distance in a normal law
FAR = 4  # such scatters


def clearer_half(likeness: Array, levels: Array, design: Array, sampled: Array) -> Array:
    """Weights for the dates: 1 for the half with most `likeness`, short of those whose `levels` lie far to one side.

    Clouds hide the pattern that clear dates share. Thin haze leaves it, and shows only in the level.
    """
    near = sampled.copy()
    near[sampled] = ~_beyond_the_envelope(levels[:, sampled], design[sampled])
    least = np.quantile(likeness[near], max(1 - sampled.sum() / near.sum() / 2, 0))
    return np.asarray(np.where(near & (likeness >= least), 1, DOUBTED) * sampled)


def _beyond_the_envelope(levels: Array, design: Array) -> Array:
    """Haze moves a date one way, by any amount. So clear dates crowd at one edge of all, however few they are.

    Both edges are tried, in the mix of the bands that departs most from the season. Weather has no such edge, and
    opaque clouds have one of their own. So neither counts unless it leaves out twice as many dates as the other.
    """

    def off_season(lines: Array, weight: Array) -> Array:
        return np.asarray(lines - fitted(design, lines[..., None], weight[:, None])[..., 0])

    def beyond(line: Array) -> Array:
        weight = np.ones(len(line))
        for _ in range(REFITS):
            rest = off_season(line[None], weight)[0]
            weight = np.where(rest <= np.quantile(rest, EDGE), 1, DOUBTED)
        low, high = np.quantile(rest, QUANTILES)
        return np.asarray(rest - high > FAR * max((high - low) / BETWEEN, LEAST_SCATTER))

    line = np.linalg.svd(off_season(levels, np.ones(len(design))), full_matrices=False)[0][:, 0] @ levels
    fewer, more = sorted((beyond(line), beyond(-line)), key=np.count_nonzero)
    return np.asarray(more & (more.sum() > 2 * fewer.sum()))


def likeness_of(series: Array) -> Array:
    """For each date, the mean concordance of its picture with the two most like it among its neighbours."""
    known, pictures = np.isfinite(series[0]), np.nan_to_num(series)
    sampled = known.any(1)
    known, pictures = known[sampled], pictures[:, sampled]
    pictures = (pictures - pictures.sum(2, keepdims=True) / known.sum(1, np.float32)[:, None]) * known
    squares, pairs = np.square(pictures).sum(0), np.zeros((len(known), 2, NEIGHBOURS))
    for lag in range(1, min(NEIGHBOURS + 1, len(known))):
        total = (squares[lag:] * known[:-lag] + squares[:-lag] * known[lag:]).sum(1)
        shared = 2 * np.einsum("btp,btp->t", pictures[:, lag:], pictures[:, :-lag])
        pairs[lag:, 0, lag - 1] = pairs[:-lag, 1, lag - 1] = shared / (total + 1e-20)
    likeness = np.zeros(len(sampled))
    likeness[sampled] = np.sort(pairs.reshape(len(known), -1))[:, -2:].mean(1)
    return likeness
