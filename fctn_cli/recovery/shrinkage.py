"""The ADMM's low-rank step: on the gradient itself, or on its randomized Tucker core."""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.problem import Method
from fctn_cli.tensor.penalties import PENALTIES, Penalty
from fctn_cli.tensor.tucker import Tucker, fixed_accuracy, fixed_rank
from fctn_cli.tensor.unfoldings import balanced_splits, short_and_long_sides, shrink_unfolding

CORE_PER_SAMPLE = 10  # entries of the core for each sample: fewer are faster, and lose detail that the samples hold
LEAST_RANK = 12  # cutting an axis this short saves little
DISCARDED = 0.6  # the compression may lose this share of what the shrinkage removed anyway; 0.9 costs 1 dB
EIGH_COST = 20  # the time of a shrinkage's eigenproblem of order n, in n³ multiplications of a matrix product
COMPRESSION_COST = 400  # the same for compressing and expanding, for each entry


class Shrinker:
    """Shrinks the singular values of every balanced unfolding, and averages the results."""

    def __init__(self, penalty: Penalty, softness: float) -> None:
        self.penalty, self.softness = penalty, softness
        self.memory: dict[str, Array] = {}  # what one iteration hands to the next

    def shrink(self, tensor: Array, axis: int, weight: float, iteration: int) -> Array:
        """`tensor` is the gradient along `axis`, plus its multiplier."""
        splits = balanced_splits(tensor.ndim)
        total = np.zeros_like(tensor)
        for rows in splits:
            total += shrink_unfolding(tensor, rows, self.penalty, weight, self.softness)
        total *= 1 / len(splits)
        return total


class CoreShrinker(Shrinker):
    """Shrinks a Tucker core in place of the tensor, starting from the last iteration's subspaces.

    With `ranks` the compression is the paper's Algorithm 1. With None it is Algorithm 2.
    """

    def __init__(
        self, penalty: Penalty, softness: float, ranks: tuple[int, ...] | None, sketch: str | None, seed: int
    ) -> None:
        super().__init__(penalty, softness)
        self.ranks, self.sketch, self.seed = ranks, sketch, seed

    def shrink(self, tensor: Array, axis: int, weight: float, iteration: int) -> Array:
        rng = np.random.default_rng([self.seed, iteration, axis])
        warm = [self.memory.get(f"warm{axis}.{mode}") for mode in range(tensor.ndim)]
        order = [int(mode) for mode in np.argsort(tensor.shape)[::-1] if tensor.shape[mode] > LEAST_RANK]
        if self.ranks:
            tucker = fixed_rank(tensor, self.ranks, sketch=self.sketch, order=order, rng=rng, warm=warm)
        else:
            tolerance = float(self.memory.get(f"warm{axis}.tolerance", DISCARDED))
            tucker = fixed_accuracy(tensor, tolerance, sketch=self.sketch, order=order, rng=rng, warm=warm)
        self.memory.update({f"warm{axis}.{mode}": f for mode, f in enumerate(tucker.factors) if f is not None})
        core = super().shrink(tucker.core, axis, weight, iteration)
        if not self.ranks:
            kept = float(np.vdot(core, tucker.core)) / max(float(np.vdot(tensor, tensor)), 1e-30)
            self.memory[f"warm{axis}.tolerance"] = np.array(DISCARDED * math.sqrt(max(1 - kept, 1e-3)))
        return Tucker(core, tucker.factors).expand(tensor)


def ranks_for(shape: tuple[int, ...], samples: float) -> tuple[int, ...]:
    """Ranks whose core has CORE_PER_SAMPLE entries for each sample. The longest axes give way first."""
    for rank in range(max(shape), LEAST_RANK, -1):
        if math.prod(min(length, rank) for length in shape) <= CORE_PER_SAMPLE * samples:
            return tuple(min(length, rank) for length in shape)
    return tuple(min(length, LEAST_RANK) for length in shape)


def saves_time(shape: tuple[int, ...], samples: float) -> bool:
    """Whether the core that so many samples call for is at least twice as cheap to shrink as the tensor."""

    def cost(lengths: tuple[int, ...]) -> float:
        return sum(short**2 * (1.5 * long + EIGH_COST * short) for short, long in short_and_long_sides(lengths))

    return 2 * (cost(ranks_for(shape, samples)) + COMPRESSION_COST * math.prod(shape)) < cost(shape)


def make_shrinker(solver: str, method: Method, softness: float, shape: tuple[int, ...], samples: float) -> Shrinker:
    penalty = PENALTIES[method.penalty or "log"]
    if solver == "exact":
        return Shrinker(penalty, softness)
    ranks = ranks_for(shape, samples) if solver == "fixed-rank" else None
    return CoreShrinker(penalty, softness, ranks, method.sketch, method.seed)
