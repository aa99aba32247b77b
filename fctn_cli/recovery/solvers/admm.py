"""ADMM for the paper's model. The four recovery problems differ in their data term alone."""

from collections.abc import Callable

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import each, in_pieces
from fctn_cli.recovery.priors.fctn.shrinkage import Shrinker
from fctn_cli.recovery.solvers.data_terms import DataTerm
from fctn_cli.tensor.gradients import SmoothingSystem, gradient, gradient_adjoint


class Admm:
    """Minimises (1/γ) Σₜ Σₖ αₖ ‖unfoldingₖ(∇ₜL)‖_Φ + data(L), split as Gₜ = ∇ₜL and Z = L.

    t runs over the γ `smooth_axes`, by default all. See Boyd et al. (2011) for the ADMM.

    With scaled multipliers U, a step sets Gₜ = shrink(∇ₜL + Uₜ), Z = prox(L + U₀), and then
    L = (I + Σ∇ᵀ∇)⁻¹(Z − U₀ + Σ∇ₜᵀ(Gₜ − Uₜ)). Only the differences Gₜ − Uₜ and Z − U₀ are kept,
    as `targets`: the next multiplier is (∇ₜL − targetₜ) / growth.
    """

    def __init__(
        self,
        start: Array,
        data: DataTerm,
        shrinker: Shrinker,
        mu: float,
        growth: float,
        smooth_axes: tuple[int, ...] | None = None,
    ) -> None:
        self.smooth_axes = smooth_axes or tuple(range(start.ndim))
        self.estimate, self.data, self.shrinker, self.mu, self.growth = start, data, shrinker, mu, growth
        self.targets = [*(gradient(start, axis) for axis in self.smooth_axes), start.copy()]
        self.iteration = 0
        self._scratch = [np.empty_like(start) for _ in self.targets]
        self._system = SmoothingSystem(start.shape, self.smooth_axes)

    def step(self) -> float:
        """Do one iteration, and return the root-mean-square change of the estimate."""
        right, *pulls = (pull.ravel() for pull in each(self._update_target, range(len(self.targets))))

        def gather(part: slice) -> None:
            for pull in pulls:
                right[part] += pull[part]

        in_pieces(gather, right.size)
        before = self.estimate.ravel()
        self.estimate = self._system.solve(right.reshape(self.estimate.shape))
        after = self.estimate.ravel()
        change = sum(in_pieces(lambda part: float(np.square(after[part] - before[part]).sum()), after.size))
        self.mu *= self.growth
        self.iteration += 1
        return (change / after.size) ** 0.5

    def _update_target(self, term: int) -> Array:
        """Update one gradient's target, or after the last the data's. Return its part of the right-hand side."""
        count, scratch = len(self.smooth_axes), self._scratch[term]
        axis = self.smooth_axes[term] if term < count else None
        point = np.positive(self.estimate, out=scratch) if axis is None else gradient(self.estimate, axis, scratch)
        dual = np.subtract(point, self.targets[term], out=self.targets[term])
        dual *= 1 / self.growth
        point += dual
        if axis is None:
            return np.subtract(self.data.prox(point, self.mu), dual, out=dual)
        shrunk = self.shrinker.shrink(point, axis, 1 / (count * self.mu), self.iteration)
        return gradient_adjoint(np.subtract(shrunk, dual, out=dual), axis, scratch)

    def state(self) -> dict[str, Array]:
        """All that `resume` needs to go on as if there had been no break."""
        arrays = {f"target{axis}": target for axis, target in enumerate(self.targets)}
        scalars = {"mu": np.array(self.mu), "iteration": np.array(self.iteration)}
        return {"estimate": self.estimate, **scalars, **arrays, **self.shrinker.memory}

    def resume(self, state: dict[str, Array]) -> None:
        self.estimate, self.mu, self.iteration = state["estimate"], float(state["mu"]), int(state["iteration"])
        self.targets = [state[f"target{axis}"] for axis in range(len(self.targets))]
        self.shrinker.memory = {key: value for key, value in state.items() if key.startswith("warm")}


class ValueAdmm:
    """Minimises penalty(L) + data(Z), split as Z = L, for a penalty on the values and not on their gradients.

    That needs no linear system. With the scaled multiplier U, a step sets Z = prox(L − U), L = shrink(Z + U, 1/μ) and
    U += relaxation·(Z − L). In the first of these, L is extrapolated by `momentum` times its last change, as in
    Goldstein et al. (2014), since a gap fills only from its edge, a little in each step.
    """

    def __init__(self, start: Array, data: DataTerm, relaxation: float, momentum: float) -> None:
        self.estimate, self.data, self.relaxation, self.momentum = start, data, relaxation, momentum
        self._point, self._multiplier = start.copy(), np.zeros_like(start)

    def step(self, shrink: Callable[[Array, float], Array], mu: float) -> None:
        before, multiplier = self.estimate.ravel(), self._multiplier.ravel()
        self._point = self.data.prox(self._point, mu)
        self._point += self._multiplier
        self.estimate = shrink(self._point, 1 / mu)
        point, after = self._point.ravel(), self.estimate.ravel()

        def update(part: slice) -> None:
            multiplier[part] += self.relaxation * (point[part] - multiplier[part] - after[part])
            point[part] = after[part] + self.momentum * (after[part] - before[part]) - multiplier[part]

        in_pieces(update, len(after))
