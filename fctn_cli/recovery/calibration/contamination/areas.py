"""Finds the contaminated areas of a window. Each pixel's prior is the chance around it, and that is iterated."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import in_pieces
from fctn_cli.recovery.calibration.contamination.learning import PRIORS, Model
from fctn_cli.recovery.courses import changes, fitted
from fctn_cli.recovery.pictures import blurred

PASSES = 3
MARGIN = 3 * (PASSES - 1) + 4  # pixels: nothing further away changes what is found at one
MASKED, MASKED_CHANCE = 0.3, 0.8  # a masked neighbour counts as that much of a sample with that chance
DATE_WEIGHT = 0.1  # of the date's share, beside neighbours whose weights sum to 1
FEW, WILD = 5, 9  # a pixel's variance is pooled with FEW usual samples, and one sample adds at most WILD times that


def find_areas(features: Array, model: Model) -> Array:
    """Dates × rows × columns: what is contaminated, with a rim of one pixel for the thin edge of a cloud.

    `features` is features × dates × rows × columns.
    """
    shape = features.shape[1:]
    series, known = features.reshape(*features.shape[:2], -1), np.isfinite(features[0])
    chance = np.empty(shape, np.float32)
    chance[...] = share = model.share.astype(np.float32)[:, None, None]
    prior, seen = chance.copy(), known.any(0)
    levels = (model.projection @ model.level)[..., None]

    def judge(part: slice, first: bool) -> None:
        own, chances = series[..., part], chance.reshape(len(chance), -1)[:, part]
        trust = np.isfinite(own[0]) * ((1 - chances) ** (1 + first) + np.float32(1e-4))
        anomaly = own - levels
        anomaly -= fitted(model.design, anomaly, trust)
        spread = np.ones(own.shape[-1]) if first else _spread(anomaly, trust, model)
        priors = prior.reshape(len(prior), -1)[:, part]
        chances[...] = model.law.chance(own, anomaly, priors, model.steps, model.variance, spread)

    def pool(dates: slice) -> None:
        weight = np.where(known[dates], np.float32(1), np.float32(MASKED) * seen)
        total = blurred(weight * np.where(known[dates], chance[dates], MASKED_CHANCE), 1, 2)
        prior[dates] = ((total + DATE_WEIGHT * share[dates]) / (blurred(weight, 1, 2) + DATE_WEIGHT)).clip(*PRIORS)

    def decide(dates: slice) -> Array:
        """An area needs a majority of neighbours, of which masked ones may be some. It goes on under the mask."""
        agreed = blurred(np.where(known[dates], chance[dates], seen), 1) > 0.5
        rim = blurred((agreed & known[dates] & (chance[dates] > 0.5)).astype(np.float32), 1)
        return np.where(known[dates], rim, blurred(rim, 2)) > 0

    for turn in range(PASSES):
        if turn:
            in_pieces(pool, len(chance), seen.size)
        in_pieces(lambda part: judge(part, not turn), seen.size, 2 * series[..., 0].size)  # noqa: B023
    return np.concatenate(in_pieces(decide, len(chance), seen.size)) | model.overcast[:, None, None]


def _spread(anomaly: Array, trust: Array, model: Model) -> Array:
    """How many times the usual variance each pixel has, as fields and edges change more than forests do."""
    squares = np.square(changes(anomaly, trust > 0.5, model.steps)).mean(0)
    squares /= model.variance.astype(np.float32)[:, None]
    trust = trust * np.isfinite(squares)
    return np.maximum(((np.fmin(squares, WILD) * trust).sum(0) + FEW) / (trust.sum(0) + FEW), 1)
