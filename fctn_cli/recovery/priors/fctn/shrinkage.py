"""The ADMM's low-rank step: on the gradient itself, or on its randomized Tucker core."""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.problem import Method
from fctn_cli.tensor.penalties import PENALTIES
from fctn_cli.tensor.tucker import Tucker, fixed_accuracy, fixed_rank
from fctn_cli.tensor.unfoldings import balanced_splits, short_and_long_sides, shrink_unfolding

CORE_PER_SAMPLE = 8  # entries of the core for each sample: fewer are faster, and lose detail that the samples hold
LEAST_RANK = 12  # cutting an axis this short saves little
SPARED_PER_SAMPLE = 36  # the same trade for the adaptive core
LEAST_DISCARDED = 0.2  # this much of what shrinkage removes can go at any sampling rate
ADAPTIVE_STEPS = 16  # then an adaptive core keeps its ranks, since each change of them upsets the ADMM's convergence
SHORT_AXIS = 32  # an adaptive core leaves shorter axes alone: cutting them loses more than it saves
LEAST_SAVING = 4  # a core that saves less than this also loses about 0.1 dB, so the exact solver is kept
EIGH_COST = 20  # the time of a shrinkage's eigenproblem of order n, in n³ multiplications of a matrix product
COMPRESSION_COST = 400  # the same for compressing and expanding, for each entry


class Shrinker:
    """Shrinks the singular values of every balanced unfolding, and averages the results with the weights α."""

    def __init__(self, method: Method, softness: float) -> None:
        self.alpha = method.paper_options.alpha
        self.method, self.penalty, self.softness = method, PENALTIES[method.penalty or "log"], softness
        self.memory: dict[str, Array] = {}  # what one iteration hands to the next

    def shrink(self, tensor: Array, axis: int, weight: float, iteration: int) -> Array:
        """`tensor` is the gradient along `axis`, plus its multiplier."""
        splits = balanced_splits(tensor.ndim)
        total = np.zeros_like(tensor)
        alpha = self.alpha or (1,) * len(splits)
        for rows, share in zip(splits, alpha, strict=True):
            if share:
                shrunk = shrink_unfolding(tensor, rows, self.penalty, weight, self.softness)
                total += shrunk if share == 1 else share * shrunk
        total *= 1 / sum(alpha)
        return total


class CoreShrinker(Shrinker):
    """Shrinks a Tucker core in place of the tensor, starting from the last iteration's subspaces.

    The core follows the number of `samples`: through the ranks of the paper's Algorithm 1,
    or if `adaptive` through the tolerance of its Algorithm 2, which may raise those ranks.
    """

    def __init__(self, method: Method, softness: float, shape: tuple[int, ...], samples: float, adaptive: bool) -> None:
        super().__init__(method, softness)
        self.ranks = (None if adaptive else method.paper_options.core_rank) or ranks_for(shape, samples)
        self.adaptive, self.tolerance = adaptive, method.paper_options.core_tol
        self.order = [int(axis) for axis in np.argsort(shape)[::-1] if shape[axis] > SHORT_AXIS or not adaptive]
        # What shrinkage removes is nearly white, so a core keeps a share of it that is about its share of the entries.
        self.discarded = max(1 - SPARED_PER_SAMPLE * samples / math.prod(shape), LEAST_DISCARDED)

    def shrink(self, tensor: Array, axis: int, weight: float, iteration: int) -> Array:
        rng, sketch = np.random.default_rng([self.method.seed, iteration, axis]), self.method.sketch
        warm = [self.memory.get(f"warm{axis}.{mode}") for mode in range(tensor.ndim)]
        adapts = self.adaptive and (iteration < ADAPTIVE_STEPS or self.tolerance is not None)
        found: Array | int = self.memory.get(f"warm{axis}.ranks", 0)
        if adapts:
            tolerance = self.tolerance or math.sqrt(self.discarded * float(self.memory.get(f"warm{axis}.removed", 1)))
            tucker = fixed_accuracy(tensor, tolerance, sketch=sketch, order=self.order, rng=rng, warm=warm)
            found = np.array(tucker.ranks)
        # A few steps on too small a core flatten the start, and the ADMM settles before it has found the detail again.
        if not adapts or (self.tolerance is None and np.less(found, self.ranks).any()):
            ranks = np.maximum(found, self.ranks).tolist()
            tucker = fixed_rank(tensor, ranks, sketch=sketch, order=self.order, rng=rng, warm=warm)
        self.memory.update({f"warm{axis}.{mode}": f for mode, f in enumerate(tucker.factors) if f is not None})
        core = super().shrink(tucker.core, axis, weight, iteration)
        if adapts:
            self.memory[f"warm{axis}.ranks"] = np.array(tucker.ranks)
            kept = float(np.vdot(core, tucker.core)) / max(float(np.vdot(tensor, tensor)), 1e-30)
            self.memory[f"warm{axis}.removed"] = np.array(min(max(1 - kept, 0.002), 1))
        return Tucker(core, tucker.factors).expand(tensor)


def ranks_for(shape: tuple[int, ...], samples: float) -> tuple[int, ...]:
    """Ranks whose core has CORE_PER_SAMPLE entries for each sample. The longest axes give way first."""
    for rank in range(max(shape), LEAST_RANK, -1):
        if math.prod(min(length, rank) for length in shape) <= CORE_PER_SAMPLE * samples:
            return tuple(min(length, rank) for length in shape)
    return tuple(min(length, LEAST_RANK) for length in shape)


def saves_time(shape: tuple[int, ...], samples: float) -> bool:
    """Whether the core that so many samples call for is much cheaper to shrink than the tensor."""

    def cost(lengths: tuple[int, ...]) -> float:
        return sum(short**2 * (1.5 * long + EIGH_COST * short) for short, long in short_and_long_sides(lengths))

    return LEAST_SAVING * (cost(ranks_for(shape, samples)) + COMPRESSION_COST * math.prod(shape)) < cost(shape)


def make_shrinker(solver: str, method: Method, softness: float, shape: tuple[int, ...], samples: float) -> Shrinker:
    if solver == "exact":
        return Shrinker(method, softness)
    return CoreShrinker(method, softness, shape, samples, adaptive=solver == "fixed-accuracy")
