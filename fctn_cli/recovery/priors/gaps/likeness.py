"""The mean residual of like pixels: those that lie near, and look the same in the other pictures.

Likeness is the chance of sharing a cell under random cuts along the traits, so this is a kernel smoother whose cost
does not grow with the number of neighbours. The cuts form random ferns (Özuysal et al., 2010): trees that ask the
same question at every node of one depth.
"""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compiled import vector_kernel
from fctn_cli.parallel import each
from fctn_cli.recovery.calibration.medians import middle
from fctn_cli.recovery.priors.gaps.field import krige
from fctn_cli.recovery.priors.task import Fit, Prior, Task
from fctn_cli.recovery.problem import State

NAME = "like pixels"
FERNS, DEPTH = 10, 12
PARENT_SAMPLES = np.float32(12)  # a cell's mean is shrunk toward its parent's, which counts as this many samples
SURVEYED, BINS = 2048, 16  # the samples that tell how much a trait explains, and the ranges of its values
STEPS = 3  # of the multigrid solver
index = np.uint64  # numba tests a signed index for being negative


def like_pixels(pictures: Array, weight: Array, traits: Array, rng: np.random.Generator) -> Array:
    """For each pixel of each of the `pictures`, its mean at other, like pixels. `traits` is traits × pixels."""
    means = np.zeros(pictures.shape, np.float32)
    scratch = np.empty(weight.size, np.uint16), *np.empty((2, 2 << DEPTH), np.float32)
    for values, relevance, out in zip(pictures * weight, _explained(pictures, weight, traits, rng), means, strict=True):
        asked = rng.choice(len(traits), (FERNS, DEPTH), p=relevance / relevance.sum())
        cuts = middle(*traits[asked, rng.integers(traits.shape[1], size=(3, FERNS, DEPTH))])
        _add_cell_means(values.ravel(), weight.ravel(), traits, asked, cuts, out.ravel(), *scratch)
    return means / FERNS


def _explained(pictures: Array, weight: Array, traits: Array, rng: np.random.Generator) -> Array:
    """For each picture and trait, the variance of its means over ranges of the trait. The link need not be linear."""
    some = np.sort(rng.choice(np.flatnonzero(weight > 0), SURVEYED))
    ordered = pictures.reshape(len(pictures), -1).take(some, 1).take(_rough_order(traits.take(some, 1)), 1)
    return ordered.reshape(len(pictures), len(traits), BINS, -1).mean(3).var(2, dtype=np.float64) + 1e-30


def _rough_order(rows: Array) -> Array:
    """argsort of rows of SURVEYED floats, to 3 digits. Each carries its index in its last bits, as sort is faster."""
    last_bits = np.uint32(SURVEYED - 1)
    keys = rows.astype(np.float32).view(np.uint32) & ~last_bits | np.arange(SURVEYED, dtype=np.uint32)
    return np.sort(keys.view(np.float32)).view(np.uint32) & last_bits


def _fit(task: Task) -> Fit:
    """What a linear regression misses, such as a harvest in one crop, is often the same at like pixels."""

    def fill(task: Task) -> State:
        assert task.start is not None and task.trend
        shape, trend = task.start.shape, task.trend
        start, values, weight = (
            each.reshape(-1, *shape[-2:]) for each in (task.start, task.samples.values, task.samples.weight)
        )
        estimate, place = start.copy(), np.indices(shape[-2:], np.float32)

        def one(picture: int) -> None:
            predictors, prediction = trend.predictors[picture], trend.values.reshape(start.shape)[picture]
            traits = np.concatenate([start[predictors[predictors >= 0]], prediction[None], place])
            traits, known = traits.reshape(len(traits), -1), weight[picture] > 0
            residual, rng = values[picture] - prediction, np.random.default_rng([task.method.seed, picture])
            residual -= residual[known].mean()
            # Like pixels may share the residual, or the value itself. Neither mean has seen its own pixel.
            shifts = like_pixels(np.stack([residual, residual + prediction]), weight[picture], traits, rng)
            shifts[1] -= prediction
            design = (shifts * weight[picture]).reshape(2, -1).astype(np.float64)
            shares = np.linalg.lstsq(np.inner(design, design), design @ residual.ravel(), rcond=1e-8)[0].clip(0, 2)
            shared = prediction + float(shares[0]) * shifts[0] + float(shares[1]) * shifts[1]
            shared += krige(values[picture] - shared, weight[picture], STEPS)[0]
            np.copyto(estimate[picture], shared, where=~known)

        list(each(one, np.flatnonzero(task.pictures.ravel() & (trend.predictors[:, 0] >= 0)).tolist()))
        return {NAME: estimate.reshape(shape)}

    return Fit(task.monitor.once(NAME, lambda: fill(task)), lambda task: task.monitor.once(NAME, lambda: fill(task)))


ROWS = (
    Prior(NAME, 1, lambda task: bool(task.trend) and task.method.effort.refines, _fit, (), 110, screened=True, cost=6),
)


@vector_kernel
def _add_cell_means(
    values: Array, weight: Array, traits: Array, asked: Array, cuts: Array, out: Array,
    cells: Array, sums: Array, counts: Array,
) -> None:  # fmt: skip
    leaves = 1 << DEPTH  # node k has the children 2k and 2k + 1
    for fern in range(len(asked)):
        for pixel in range(len(cells)):
            cells[pixel] = 1
        for depth in range(DEPTH):
            trait, cut = traits[asked[fern, depth]], cuts[fern, depth]
            for pixel in range(len(cells)):
                cells[pixel] = 2 * cells[pixel] + (trait[pixel] > cut)
        for node in range(2 * leaves):
            sums[node] = counts[node] = 0
        for pixel in range(len(cells)):
            sums[cells[pixel]] += values[pixel]
            counts[cells[pixel]] += weight[pixel]
        for node in range(leaves - 1, 0, -1):
            at, left, right = index(node), index(2 * node), index(2 * node + 1)
            sums[at], counts[at] = sums[left] + sums[right], counts[left] + counts[right]
        for node in range(1, 2 * leaves):  # the inner nodes' sums become their means
            at = index(node)
            sums[at] += PARENT_SAMPLES * sums[index(node >> 1)]
            counts[at] += PARENT_SAMPLES
            if node < leaves:
                sums[at] /= counts[at]
        for pixel in range(len(cells)):
            out[pixel] += (sums[cells[pixel]] - values[pixel]) / (counts[cells[pixel]] - weight[pixel])
