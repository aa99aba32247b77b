"""Learns from a sample of pixels what clean dates look like, what contaminates them, and how much on each date.

This is the EM algorithm. It judges on two levels, by the same chain: each date's level among the other dates' levels,
which finds overcast dates, and each pixel's departure from that level, which finds areas.
"""

from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.contamination.chain import REACH, Law
from fctn_cli.recovery.calibration.contamination.start import LEAST_SCATTER, clearer_half, likeness_of
from fctn_cli.recovery.calibration.medians import median, spread
from fctn_cli.recovery.courses import between, changes, fitted, seasons

ROUNDS = 5
CORE, CORE_WIDTH = 0.3, 0.77  # the share of a picture that must be clear, and its width under a unit normal law
WIDEST = 4  # times the usual variance: a date that scatters more is patchy, and not noisy
WEATHER = 0.8  # of the changes in level between the clearer half of the dates is no haze
LINGERS = 5  # without dates the pictures are taken for a camera's frames, which an object stays in for several
TAILS = 9  # scatters: in clean series, weather and harvests pass for contamination of up to about this size
SURE = 0.99  # no side is ruled out, as shadows lie on the other
PRIORS = 0.003, 0.97  # the range of a sample's prior chance, so that its own value can always overrule it
OVERCAST_PRIORS = 0.01, 0.8  # and that of a date's


@dataclass(frozen=True)
class Model:
    """The features are `projection` @ (bands − `level`). Arrays along the dates have an entry for each date."""

    projection: Array  # features × bands
    level: Array  # bands × dates: what season and light make of a clean date, as an offset to all pixels
    design: Array  # dates × terms of a pixel's own season
    steps: Array  # where the dates lie, in usual steps
    variance: Array  # of a clean sample on each date
    share: Array  # of each date's samples that is contaminated
    overcast: Array  # the dates that are contaminated all over
    unlike: Array  # those, and the dates on which even the likest pixels scatter far more than usual
    law: Law
    distinct: bool  # whether contamination stands out from the tails of the clean samples


def learn(series: Array, positions: Array, days: Array | None) -> Model:
    """The model of a `series`, bands × dates × pixels, in units of each band's range. A pixel has all bands or none."""
    known = np.isfinite(series[0])
    sampled = known.any(1)
    design, steps = seasons(days, sampled), positions / np.median(np.diff(positions[sampled]))
    masked = 1 - known.mean(1)

    def expected(levels: Array, clear: Array) -> tuple[Array, Array]:
        """From the `clear` dates: the season of the `levels`, and the anomaly that the dates around suggest."""
        season = fitted(design, levels[..., None], clear[:, None].astype(np.float32))
        return season[..., 0], np.nan_to_num(between(levels[..., None] - season, clear[:, None] > 0.5, steps))[..., 0]

    likeness, level = likeness_of(series) * (1 - masked), np.nan_to_num(median(series))
    clear = clearer_half(likeness, level, design, sampled)
    anchors = clear > 0.5  # they alone measure the weather: each date rejected would lower it, and so reject more
    signs = np.stack([np.ones(len(masked)), masked, 2 * (1 - likeness)], 1)
    trust = (known * clear[:, None]).astype(np.float32)
    level = np.where(clear > 0.5, level, sum(expected(level, clear)))
    share, overcast, blame = np.full(len(known), 0.1), np.full(len(known), 0.1), 1.5 - trust
    for turn in range(ROUNDS):
        anomaly = series - level[..., None]
        anomaly -= fitted(design, anomaly, trust)
        misses = anomaly - between(anomaly, trust > 0.5, steps)
        projection, side, size = _directions(misses, trust, blame)
        member, offset, scatter = _crowds(misses, projection)
        least = LEAST_SCATTER * np.linalg.norm(projection, axis=1)
        scatter /= np.maximum(median(scatter[:, clear > 0.5]), least)[:, None]
        anomaly = np.tensordot(projection.astype(np.float32), anomaly - offset[..., None], 1)
        unit = np.fmax(_step(anomaly, (trust > 0.5) & (clear > 0.5)[:, None], steps), least)
        projection, size, own = (projection / unit[:, None]).astype(np.float32), size / unit[0], level + offset
        features = np.tensordot(projection, series, 1)
        thick = (trust < 0.5) & (np.tensordot(projection[0], misses, 1) > max(size, REACH[0]) / 2)
        law = _law(features, thick & (turn > 0), trust, side)  # the first trust is no evidence
        law = replace(law, lingers=LINGERS * (days is None))

        departure = np.where(sampled, projection @ (own - expected(own, clear)[0]), np.nan)
        weather = np.fmax(WEATHER * _step(departure[..., None], anchors[:, None], steps), 1)[:, None]
        overcast = replace(law.in_units(weather[:, 0]), side=SURE, lingers=0).chance(
            (np.vecdot(np.nan_to_num(features), member) / weather)[..., None],
            (departure / weather)[..., None],
            _overcast_prior(overcast, signs, sampled)[:, None],
            steps,
            np.ones(len(known)),
            np.ones(1),
        )[:, 0]
        clear = _some_of((1 - overcast) * sampled, sampled)
        level = np.where(clear > 0.5, own, sum(expected(own, clear))).astype(np.float32)
        # Only dates that are far beyond any weather cease to be anchors.
        gross = (overcast > 0.5) & ((departure - projection @ expected(own, clear)[1])[0] > REACH[0] * weather[0])
        anchors &= ~gross
        variance = np.where(clear > 0.5, np.mean(scatter**2, 0).clip(1, WIDEST), 1)

        anomaly = features - (projection @ level)[..., None]
        anomaly -= fitted(design, anomaly, trust * clear[:, None].astype(np.float32) + np.float32(1e-4) * known)
        prior = np.maximum(share, overcast).clip(*PRIORS)[:, None]
        blame = known * law.chance(features, anomaly, prior, steps, variance, np.ones(known.shape[1]))
        share, trust = blame.sum(1) / np.maximum(known.sum(1), 1), known - blame
        clear = _some_of(clear * (1 - 0.9 * share), sampled)
    # A date that the sample missed has only an expected level.
    variance = np.where(sampled, variance, 1 + np.mean(weather**2))
    share, whole = np.maximum(share, overcast).clip(*PRIORS), sampled & (overcast > 0.5)
    blame, first = blame * ~whole[:, None], np.nan_to_num(np.tensordot(projection[0], misses, 1))
    distinct = bool(np.vdot(blame, first**2) > TAILS**2 * blame.sum() or gross.any())
    if not distinct:  # what was found may be weather, so only what stands out twice as far is to be rejected
        variance, share, whole = WIDEST * variance, np.where(whole, PRIORS[0], share), np.zeros_like(whole)
        level = np.where(sampled, own, level).astype(np.float32)
    unlike = whole | (scatter.max(0) > WIDEST)
    return Model(projection, level, design, steps, variance, share, whole, unlike, law, distinct)


def _step(anomaly: Array, trusted: Array, steps: Array) -> Array:
    """In each feature, the standard deviation of the change from one `trusted` sample to the next. NaN if unknown."""
    return spread(changes(anomaly, trusted, steps).reshape(len(anomaly), -1))


def _some_of(clear: Array, sampled: Array) -> Array:
    """The chances of being `clear`, with the best date taken for clear if none is."""
    return np.where(sampled & (clear == clear[sampled].max()), 1, clear) if clear.max() <= 0.5 else clear


def _directions(misses: Array, trust: Array, blame: Array) -> tuple[Array, float, float]:
    """The mixes of the bands in which contamination stands out most from clean `misses`: Fisher's discriminants.

    With them come the share of it that raises the first, and its root mean square there.
    """
    judged = np.isfinite(misses[0])
    misses, trust, blame = misses[:, judged].astype(np.float64), trust[judged], blame[judged] + 1e-6
    squares, bands = np.square(misses).sum(0), len(misses)
    trust = trust / (1 + squares / (4 * (squares @ trust) / (trust.sum() + 1e-9) + LEAST_SCATTER**2))
    clean, dirty = ((misses * weight) @ misses.T / (weight.sum() + 1e-9) for weight in (trust, blame))
    clean += np.eye(bands) * (LEAST_SCATTER**2 + 0.01 * np.trace(clean) / bands)
    whiten = np.linalg.inv(np.linalg.cholesky(clean))
    variances, vectors = np.linalg.eigh(whiten @ dirty @ whiten.T)
    projection = (vectors.T @ whiten)[::-1][: len(REACH)]
    first = projection[0] @ misses
    above = float((blame * first**2)[first > 0].sum() / (blame @ first**2 + 1e-30))
    projection[0] *= 1 if above > 0.5 else -1
    return projection, min(max(above, 1 - above), SURE), float(np.sqrt(abs(variances[-1])))


def _core(values: Array) -> tuple[Array, Array]:
    """The middle and the standard deviation of the densest crowd in each row, even if it holds a minority.

    They are read from the shortest interval that holds the share CORE of the values (Rousseeuw and Leroy, 1988).
    """
    ordered, count = np.sort(values), np.isfinite(values).sum(1, keepdims=True)
    ends = np.arange(values.shape[1]) + np.ceil(CORE * count).astype(int)
    widths = np.where(
        ends < count, np.take_along_axis(ordered, ends.clip(max=values.shape[1] - 1), 1) - ordered, np.inf
    )
    start, width = ordered[np.arange(len(values)), widths.argmin(1)], np.nan_to_num(widths.min(1), posinf=0)
    return start + width / 2, width / CORE_WIDTH


def _crowds(misses: Array, projection: Array) -> tuple[Array, Array, Array]:
    """Each date's densest crowd: its pixels' weights, the mean of their `misses`, and their scatter in each feature."""
    features = np.tensordot(projection.astype(np.float32), misses, 1)
    middle, width = _core(features[0])
    member = np.nan_to_num(1 / (1 + np.square((features[0] - middle[:, None]) / (1.5 * width[:, None] + 1e-3))) ** 2)
    member /= member.sum(1, keepdims=True) + 1e-9
    offset = np.vecdot(np.nan_to_num(misses), member)
    others = np.nan_to_num(features[1:] - (projection[1:] @ offset)[..., None])
    return member, offset, np.vstack([width, np.sqrt(np.vecdot(others**2, member))])


def _law(features: Array, thick: Array, trust: Array, side: float) -> Law:
    """The law whose opaque values are the commonest among the `thick` contamination."""
    if not thick.any():
        return Law(side, np.zeros(len(features), np.float32), np.ones(len(features), np.float32), 0.0)
    centre, width = (each.astype(np.float32) for each in _core(features[:, thick]))
    width = np.maximum(width, 1)
    near = np.nan_to_num(Law(side, centre, 2 * width, 1.0).opaque(features))
    return Law(side, centre, width, 1 - float(np.vdot(near, trust) / (near.sum() + 1e-30)))


def _overcast_prior(overcast: Array, signs: Array, sampled: Array) -> Array:
    """The regression of the dates' chances on their `signs`, such as the masked share, with a ridge of two dates."""
    known = signs[sampled]
    slopes = np.linalg.solve(known.T @ known + 2 * np.eye(signs.shape[1]), known.T @ overcast[sampled])
    return (signs @ slopes).clip(*OVERCAST_PRIORS)
