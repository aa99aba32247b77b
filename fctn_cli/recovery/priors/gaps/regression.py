"""Regression kriging of each picture on the other dates and bands (Hengl, Heuvelink and Rossiter, 2007).

    picture = Σ coefficient · other picture + a Gaussian field

The other pictures have gaps too, so all are filled roughly first, and then one by one from the others' latest fills,
as in imputation by chained equations (van Buuren and Groothuis-Oudshoorn, 2011).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compiled import vector_kernel
from fctn_cli.parallel import each, in_pieces
from fctn_cli.recovery.pictures import blurred, seen_pixels
from fctn_cli.recovery.priors.gaps.field import krige
from fctn_cli.recovery.problem import State

PAIRS, LONGEST_PAIR = 2100, 32  # pairs of samples that a picture's coefficients are fitted to, and pixels between two
SURVEY_PAIRS = 2000  # those that rank the predictors
PREDICTORS, NEAREST = 32, 600  # the most for one picture, and how many of the nearest pictures they are picked from
FILTERED = 4  # of the best predictors, whose gradients and detail are predictors too: dates are never quite aligned
SHARPNESS = 6  # the power of its correlation with the picture, to which a predictor's prior variance is proportional
NEARNESS = 40  # the prior variance is 1 + NEARNESS / (1 + steps)² times as large for a picture that many steps away
PRIOR_SAMPLES = 35  # the prior counts as this many independent samples
PROBES = 250  # pixels that show how much of a part a picture lacks
DISTRUST = 15  # training pairs count less, down to 1/16, where predictors were imputed but are observed in the gaps
REFITS = 2  # of the coefficients, as the ridge depends on the variance that they leave
ANY_SHARE = 0.1  # of the prior variance is spread evenly: a picture may matter only together with others
ABSENT = 0.8  # a picture is no predictor if it is this much more often missing in the gaps than at the samples
ROUGH_STEPS, STEPS = 1, 3  # of the multigrid solver
FAINT, TINY = np.float32(1e-3), np.float32(1e-20)  # the mean picture's weight there, and a guard against subnormals
FIRST_THRIFT = 3  # the first sweep only fills the predictors, and takes this many times fewer pairs and steps
MAIN = 12  # predictors that are passed on, to tell like pixels
MOST_TOGETHER = 8  # pictures that are filled at once, each without the others' news; they share the threads


@dataclass(frozen=True)
class _Pairs:
    """Pairs of pixels. Regression on their weighted differences approximates generalised least squares."""

    first: Array
    second: Array
    weight: Array

    @classmethod
    def among(cls, known: Array, count: int, rng: np.random.Generator) -> "_Pairs":
        """Up to `count` pairs of `known` pixels, at distances whose logarithm is uniform."""
        height, width = known.shape
        pixels = np.flatnonzero(known)
        first = np.sort(pixels[rng.integers(len(pixels), size=min(3 * count // 2, 4 * len(pixels)))])
        distance, angle = rng.random((2, len(first)), np.float32)
        distance, angle = np.exp(distance * np.float32(math.log(LONGEST_PAIR))), angle * np.float32(2 * np.pi)
        row = (first // width + np.rint(distance * np.sin(angle)).astype(int)).clip(0, height - 1)
        second = row * width + (first % width + np.rint(distance * np.cos(angle)).astype(int)).clip(0, width - 1)
        usable = np.flatnonzero(known.ravel()[second] & (first != second))
        usable = usable[np.linspace(0, len(usable) - 1, min(len(usable), count)).astype(int)]
        # numba tests a signed index for being negative.
        return cls(
            first[usable].astype(np.uint32), second[usable].astype(np.uint32), distance[usable] ** np.float32(-0.25)
        )

    def differences(self, pictures: Array, which: Array | None = None) -> Array:
        which = np.arange(len(pictures)) if which is None else which
        out = np.empty((len(which), len(self.first)), np.float32)
        _gather(pictures.reshape(len(pictures), -1), which, self.first, self.second, self.weight, -self.weight, 0, out)
        return out

    def lacking(self, weights: Array, which: Array) -> Array:
        """For each of `which` pictures and each pair, the share of the pair's two pixels that have no sample."""
        out = np.empty((len(which), len(self.first)), np.float32)
        halves = np.full_like(self.weight, -0.5)
        _gather(weights.reshape(len(weights), -1), which, self.first, self.second, halves, halves, 1, out)
        return out


class Regression:
    """Fills the pictures that have both samples and gaps. `places` gives each picture's position along each axis.

    A state holds the filled `pictures` and each one's `unexplained` variance. After a sweep it also has the
    regression's `trend`, each picture's main `predictors`, and which pictures are `fitted`.
    """

    def __init__(self, values: Array, weight: Array, places: Array, wanted: Array | None, seed: int) -> None:
        self.shape, self.places, self.seed = values.shape, places, seed
        self.values, self.weight = (array.reshape(-1, *array.shape[-2:]) for array in (values, weight))
        self.counts = self.weight.sum((1, 2))
        self.missing = np.ascontiguousarray((self.weight == 0).reshape(len(self.weight), -1).T).reshape(
            -1, *self.shape[:-2]
        )
        self.numbers = np.arange(len(self.weight)).reshape(self.shape[:-2])
        self.seen = seen_pixels(self.weight)
        needed = np.ones_like(self.seen) if wanted is None else wanted | self.seen
        clearest_first = np.argsort(-self.counts, kind="stable")
        self.gapped = [int(k) for k in clearest_first if 0 < self.counts[k] < np.count_nonzero(needed)]

    def start(self, axis: int) -> State:
        """Fill each pixel from its samples before and after along `axis`, and krige each picture's departure."""
        scene = np.einsum("kij,kij->ij", self.values, self.weight) / np.maximum(self.weight.sum(0), 1)
        if not self.seen.all():
            scene = np.where(self.seen, scene, krige(scene, self.seen.astype(np.float32), 2 * STEPS)[0])
        lines = (math.prod(self.shape[:axis]), self.shape[axis], math.prod(self.shape[axis + 1 : -2]), scene.size)
        pictures, unexplained = np.empty_like(self.values), np.zeros(len(self.values))
        steps = np.unique(self.places[:, axis]).astype(np.float32)
        arrays = [array.reshape(lines) for array in (self.values, self.weight, pictures)]

        def weigh(part: slice) -> None:
            scratch = np.empty((2, 2, len(steps), part.stop - part.start), np.float32)
            _weigh_neighbours(*arrays, steps, scene.ravel(), part.start, part.stop, *scratch)

        in_pieces(weigh, scene.size, len(pictures))

        def fill(target: int) -> None:
            values, weight = self.values[target], self.weight[target]
            departure = values - pictures[target]
            pairs = _Pairs.among(weight > 0, PAIRS // 8, np.random.default_rng([self.seed, target]))
            unexplained[target] = np.sum(pairs.differences(departure[None]) ** 2) / max(len(pairs.first), 1)
            pictures[target] += krige(departure, weight, ROUGH_STEPS)[0]

        list(each(fill, self.gapped))
        return {"pictures": pictures, "unexplained": unexplained}

    def sweep(self, state: State, asked: Array, advance: Callable[[float], None]) -> State:
        """Fill the `asked` pictures again, the clearest first. The arrays of `state` are not changed."""
        pictures, unexplained = np.where(self.weight > 0, self.values, state["pictures"]), state["unexplained"].copy()
        trend = state["trend"].copy() if "trend" in state else np.zeros_like(pictures)
        predictors = state.get("predictors", np.full((len(pictures), MAIN), -1)).copy()
        gapped = [target for target in self.gapped if asked.ravel()[target]]
        survey = _Pairs.among(self.seen, SURVEY_PAIRS, np.random.default_rng(self.seed)).differences(pictures)
        squares = np.einsum("kij,kij->k", self.values, self.values)
        variances = (squares + 3 * squares.sum() / self.counts.sum()) / (self.counts + 3)  # stand in if pairs are few
        spreads = np.sqrt((np.vecdot(survey, survey) + 3 * variances) / (survey.shape[1] + 3))
        spreads = np.maximum(spreads, 1e-4 * spreads.max() + 1e-9)
        survey /= spreads[:, None] * max(survey.shape[1], 1) ** 0.5

        thrift = 1 if "trend" in state else FIRST_THRIFT

        def fill(target: int) -> tuple[Array, float]:
            rng, weight = np.random.default_rng([self.seed, target]), self.weight[target]
            prediction, left, main = self._regress(target, PAIRS // thrift, pictures, unexplained, survey, spreads, rng)
            trend[target], predictors[target] = prediction, [*main, *[-1] * (MAIN - len(main))]
            estimate = krige(self.values[target] - prediction, weight, STEPS // thrift)[0]
            return np.where(weight > 0, self.values[target], prediction + estimate), left

        together = min(MOST_TOGETHER, 2 * (len(pictures) // 32 + 1)) if len(pictures) >= MOST_TOGETHER else 1
        for first in range(0, len(gapped), together):
            targets = gapped[first : first + together]
            for target, filled in zip(targets, list(each(fill, targets)), strict=True):
                pictures[target], unexplained[target] = filled
            advance((first + len(targets)) / len(gapped))
        fitted = np.isin(np.arange(len(pictures)), self.gapped)
        return {
            "pictures": pictures,
            "unexplained": unexplained,
            "trend": trend,
            "predictors": predictors,
            "fitted": fitted,
        }

    def _regress(
        self,
        target: int,
        most_pairs: int,
        pictures: Array,
        unexplained: Array,
        survey: Array,
        spreads: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, float, Array]:
        """Ridge regression toward the mean of the predictors, which counts near and well correlated ones most.

        Gives the prediction, the variance that it leaves, and the predictors with the largest terms.
        """
        pairs = _Pairs.among(self.weight[target] > 0, most_pairs, rng)
        chosen, shares, in_gaps = self._predictors(target, survey, rng)
        if not len(chosen):
            return np.zeros_like(pictures[target]), float(spreads[target] ** 2), chosen
        # Give less weight to pairs whose predictors were imputed, but are observed where we predict.
        lacks = pairs.lacking(self.weight, chosen)
        excess = np.maximum(1 - in_gaps / (lacks.sum(1) / max(lacks.shape[1], 1) + 1e-6), 0)
        trust = 1 / (1 + DISTRUST * (np.abs(shares) * excess).astype(np.float32) @ lacks)
        pairs, count = replace(pairs, weight=pairs.weight * np.sqrt(trust)), max(float(trust.sum()), 1)

        filtered = _filtered(pictures[chosen[:FILTERED]])
        owners = np.concatenate([np.arange(len(chosen)), np.tile(np.arange(len(chosen))[:FILTERED], 3)])
        design = np.concatenate([pairs.differences(pictures, chosen), pairs.differences(filtered)])
        response = pairs.differences(pictures, np.array([target]))[0]
        moments, products = (design @ design.T).astype(np.float64) / count, design @ response / count
        plain, scales = np.arange(len(owners)) < len(chosen), spreads[chosen][owners] / spreads[target]
        prior = plain * shares[owners] / scales
        samples, doubts = self.counts[target], np.abs(shares[owners]) + ANY_SHARE / max(len(chosen), 1)
        precision = scales**2 * PRIOR_SAMPLES / min(count, samples / 3) / doubts
        # A predictor's own fills are too smooth. As in the EM algorithm, their variance is added to its moments.
        hidden = plain * (lacks @ trust / count * unexplained[chosen])[owners]
        left, overfit = unexplained[target], spreads[target] ** 2 * (1e-7 + (len(owners) / min(count, samples)) ** 2)
        for _ in range(REFITS):  # the ridge is the unexplained variance over the prior's
            ridge = precision * (left + overfit)
            system, pull = moments + np.diag(ridge + hidden), products + (ridge + hidden / 2) * prior
            coefficients = np.linalg.solve(system, pull).astype(np.float32)
            left = float(np.sum((response - coefficients @ design) ** 2)) / count
        prediction = (coefficients[len(chosen) :] @ filtered.reshape(len(filtered), -1)).reshape(pictures.shape[1:])
        _add_weighted(pictures.reshape(len(pictures), -1), chosen, coefficients, prediction.ravel())
        sizes = np.abs(coefficients[: len(chosen)]) * spreads[chosen]
        return prediction, left, chosen[np.argsort(-sizes, kind="stable")[:MAIN]]

    def _predictors(self, target: int, survey: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """The best pictures first; their signed shares of the prior; and how much of each is missing in the gaps."""
        pool, window = self._pool(target)
        nearness = np.prod(1 + NEARNESS / (1 + np.abs(self.places[pool] - self.places[target])) ** 2, axis=1)
        present = (self.counts[pool] > 0) & (pool != target)
        near, nearness, known = pool[present], nearness[present], self.weight[target] > 0
        missing, in_gaps = (
            _missing_shares(self.missing[:, *window], part, rng)[present] for part in (known, self.seen & ~known)
        )
        correlation = (survey.reshape(*self.shape[:-2], survey.shape[1])[window] @ survey[target]).ravel()[present]
        # A picture that shares no pixel with the target is no predictor: its fills there came from the target.
        usable = (in_gaps - missing < ABSENT) & (missing < 1)
        prior = (np.abs(correlation) + 0.01) ** SHARPNESS * nearness * usable * (1.05 - in_gaps)
        best = np.argsort(-prior, kind="stable")[: min(PREDICTORS, np.count_nonzero(prior))]
        return near[best], np.copysign(prior[best] / prior[best].sum(), correlation[best]), in_gaps[best]

    def _pool(self, target: int) -> tuple[Array, tuple[slice, ...]]:
        """About NEAREST pictures around the `target`: their flat numbers, and their range along each axis."""
        lengths, sides = self.shape[:-2], list(self.shape[:-2])
        while math.prod(sides) > NEAREST:
            sides[int(np.argmax(sides))] = max(sides) * 3 // 4
        places = zip(np.unravel_index(target, lengths), sides, lengths, strict=True)
        firsts = [int(np.clip(at - side // 2, 0, length - side)) for at, side, length in places]
        window = tuple(slice(first, first + side) for first, side in zip(firsts, sides, strict=True))
        return self.numbers[window].ravel(), window


def _missing_shares(missing: Array, part: Array, rng: np.random.Generator) -> Array:
    """For each picture, about the share of the pixels in `part` that it lacks. `missing` is pixels × the rest."""
    pixels = np.flatnonzero(part)
    if not len(pixels):
        return np.zeros(math.prod(missing.shape[1:]))
    return (
        missing[pixels[rng.integers(len(pixels), size=PROBES)]].view(np.uint8).sum(0, dtype=np.uint8).ravel() / PROBES
    )


def _filtered(pictures: Array) -> Array:
    """The pictures' central differences down and across, and their fine detail."""
    out = np.zeros((3, *pictures.shape), np.float32)
    np.subtract(pictures[:, 2:], pictures[:, :-2], out=out[0, :, 1:-1])
    np.subtract(pictures[..., 2:], pictures[..., :-2], out=out[1, ..., 1:-1])
    out[:2] *= 0.5
    np.subtract(pictures, blurred(pictures, 1, 2), out=out[2])
    return out.reshape(-1, *pictures.shape[1:])


@vector_kernel
def _gather(pictures: Array, which: Array, first: Array, second: Array, a: Array, b: Array, c: int, out: Array) -> None:
    for k in range(len(which)):
        picture = pictures[which[k]]
        for pair in range(len(first)):
            out[k, pair] = a[pair] * picture[first[pair]] + b[pair] * picture[second[pair]] + np.float32(c)


@vector_kernel
def _add_weighted(pictures: Array, which: Array, coefficients: Array, out: Array) -> None:
    for k in range(len(which)):
        picture, coefficient = pictures[which[k]], coefficients[k]
        for pixel in range(len(out)):
            out[pixel] += coefficient * picture[pixel]


@vector_kernel
def _weigh_neighbours(
    values: Array,
    weight: Array,
    out: Array,
    steps: Array,
    scene: Array,
    first: int,
    last: int,
    sums: Array,
    counts: Array,
) -> None:
    """For pixels `first` to `last`, the mean of the other samples along axis 1, with weights that fall by e in a step.

    The `scene` counts as a faint sample, for lines that have no other.
    """
    for outer in range(values.shape[0]):
        for inner in range(values.shape[2]):
            for side in range(2):
                for turn in range(len(steps)):
                    here = turn if side else len(steps) - 1 - turn
                    other = min(max(here + 1 - 2 * side, 0), len(steps) - 1)
                    decay = np.float32(np.exp(-abs(steps[here] - steps[other])))
                    x, seen = values[outer, other, inner, first:last], weight[outer, other, inner, first:last]
                    total, count = sums[side, here], counts[side, here]
                    total_before, count_before = sums[side, other], counts[side, other]
                    for k in range(last - first):
                        total[k] = decay * (total_before[k] + seen[k] * x[k]) + TINY if turn else 0
                        count[k] = decay * (count_before[k] + seen[k]) + TINY if turn else 0
            for here in range(len(steps)):
                line, usual = out[outer, here, inner, first:last], scene[first:last]
                for k in range(last - first):
                    mixed = sums[0, here, k] + sums[1, here, k] + FAINT * usual[k]
                    line[k] = mixed / (counts[0, here, k] + counts[1, here, k] + FAINT)
