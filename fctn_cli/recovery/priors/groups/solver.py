"""The ADMM with the penalty on groups, from a start and for as long as that pays."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.priors.groups.layout import Subspace
from fctn_cli.recovery.priors.groups.matching import Matcher, Search
from fctn_cli.recovery.priors.groups.shrinkage import GroupShrinker
from fctn_cli.recovery.priors.motion.clips import MOST_COLOURS
from fctn_cli.recovery.problem import Method, Samples
from fctn_cli.recovery.solvers.admm import ValueAdmm
from fctn_cli.recovery.solvers.data_terms import warm_data_term
from fctn_cli.tensor.penalties import PENALTIES

FIRST_LEVEL, LAST_LEVEL = 2.0, 0.7  # of the shrinkage, in errors of the start: higher fills faster, and blurs more
NOISE_LEVEL = 0.5  # what noise adds to that, in its standard deviations
FIDELITY = 0.45  # the weight of the squared error times the noise's deviation: less blurs, and more fits the noise
FIDELITY_MEMBERS = 28  # larger groups average more noise away, and bear more of that weight
RELAXATION, MOMENTUM = 1.7, 0.65  # of the ADMM; more of either makes it ring


@dataclass(frozen=True)
class Plan:
    """How much work to do. `price` is the dB that a step must gain on the held-out samples for the run to go on."""

    still: Search  # for a single frame
    moving: Search
    steps: int
    noisy_steps: int  # under noise, fewer steps reach the limit that it sets
    filters: int  # passes of the Wiener filter that follows, on different groups
    rematch: int  # steps on the same groups
    layouts: int  # the ways to see an array as a clip that are tried
    price: float
    banded: Search | None = None  # for frames with more channels than colours have, which need more matches


class GroupSolver:
    """Restores a clip from `samples` and a `start` whose root-mean-square `error`, without the noise, is known."""

    def __init__(
        self, start: Array, samples: Samples, error: float, plan: Plan, method: Method, monitor: Monitor
    ) -> None:
        self.start, self.samples, self.error, self.plan, self.method = start, samples, error, plan, method
        self.monitor, self.subspace = monitor, Subspace(start)
        banded = plan.banded if start.shape[1] > MOST_COLOURS else None
        self.search = plan.still if len(start) == 1 else banded or plan.moving
        self.steps = plan.noisy_steps if samples.noise else plan.steps
        self._matcher = Matcher(self.subspace.project(start), self.search)
        self._rate = max(float(samples.weight.mean()), 1e-9)
        self._rng, self._turn = np.random.default_rng(method.seed), 0

    def iterate(self) -> Iterator[Array]:
        """The estimate after each step."""
        noise = math.sqrt(self.samples.noise)
        filling = np.geomspace(FIRST_LEVEL, LAST_LEVEL, self.steps) * self.error
        levels = np.hypot(filling * math.sqrt(1 - self._rate) if noise else filling, NOISE_LEVEL * noise).tolist()
        fidelity = FIDELITY * math.sqrt(max(self.search.members / FIDELITY_MEMBERS, 1))
        weight = fidelity / (noise * math.sqrt(self._rate)) if noise else math.inf
        data = warm_data_term(self.samples, self.method, math.hypot(self.error, noise), 1 / levels[0], weight)
        admm = ValueAdmm(self.start, data, RELAXATION, MOMENTUM)
        for step, level in enumerate(levels):
            if step % self.plan.rematch == 0:
                shrink = partial(self.shrinker(admm.estimate).shrink, PENALTIES[self.method.penalty or "log"])
            admm.step(partial(self.in_subspace, shrink), 1 / level)
            self.monitor.advance("groups", (step + 1) / self.steps)
            yield admm.estimate

    def finished(self, pilot: Array) -> Array:
        """The last estimate; or under noise, the samples through the Wiener filter that it gives."""
        if not self.samples.noise:
            return pilot
        # Dividing the residuals by the sampling rate makes them unbiased at every entry.
        noisy = self.subspace.project(pilot + self.samples.weight * (self.samples.values - pilot) / self._rate)
        variance = (self.samples.noise + (1 - self._rate) * self.error**2) / self._rate
        components = self.subspace.project(pilot)
        total = sum(self.shrinker(pilot).filter(noisy, components, variance) for _ in range(self.plan.filters))
        return self.subspace.expand(np.divide(total, self.plan.filters))

    def shrinker(self, estimate: Array) -> GroupShrinker:
        """One for newly matched groups."""
        self._turn += 1
        groups = self._matcher.match(self.subspace.project(estimate), self._turn)
        return GroupShrinker(groups, self.search.members // 4 + 4, self._rng)

    def in_subspace(self, shrink: Callable[[Array, float], Array], clip: Array, level: float) -> Array:
        return self.subspace.expand(shrink(self.subspace.project(clip), level))
