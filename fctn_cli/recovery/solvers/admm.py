"""ADMM for the paper's model. The four recovery problems differ in their data term alone."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import each, in_pieces
from fctn_cli.recovery.priors.fctn.shrinkage import Shrinker
from fctn_cli.recovery.solvers.data_terms import DataTerm
from fctn_cli.tensor.gradients import SmoothingSystem, gradient, gradient_adjoint

# Mean squares below which gradients and multipliers are rounding errors. Without them a flat solution would never pass.
LEAST_SQUARES = np.array([0, 1e-8, 1e-14])
SAMPLE_PULL = 2.0  # the weight W of a sample; more lets the samples' multipliers ring, and less slows them
OTHER_PULL = 0.6  # that of another entry, times the sampling rate; it only has to enforce a bound


class Residuals(NamedTuple):
    """How far a step is from a solution, where both are 0. Neither falls merely because a large μ freezes the steps."""

    primal: float  # ‖G − ∇L‖ / ‖∇L‖, the data's split included
    dual: float  # ‖∇(change of L)‖ / ‖U‖, likewise


class Admm:
    """Minimises (1/γ) Σₜ Σₖ αₖ ‖unfoldingₖ(∇ₜL)‖_Φ + data(L), split as Gₜ = ∇ₜL and Z = L.

    t runs over the γ `smooth_axes`, by default all. See Boyd et al. (2011) for the ADMM.

    With scaled multipliers U, a step sets Gₜ = shrink(∇ₜL + Uₜ) and Z = prox(L + U₀), and then solves
    (W + Σ∇ᵀ∇) L = W·(Z − U₀) + Σ∇ₜᵀ(Gₜ − Uₜ). Only the differences Gₜ − Uₜ and Z − U₀ are kept,
    as `targets`: the next multiplier is ∇ₜL − targetₜ, over the factor by which μ has grown since.

    W weighs the split Z = L, and changes the way to the solution but not the solution. By default it is 1. That ties
    every entry to its last value, so that a few samples take hundreds of steps to move the rest. Given the flat index
    of the `samples`, W is nearly 0 elsewhere. L then takes one step of steepest descent on its system, preconditioned
    by the DCT with W's mean, which is exact for an even W.
    """

    def __init__(
        self,
        start: Array,
        data: DataTerm,
        shrinker: Shrinker,
        mu: float,
        growth: float,
        smooth_axes: tuple[int, ...] | None = None,
        samples: Array | None = None,
    ) -> None:
        self.smooth_axes = smooth_axes or tuple(range(start.ndim))
        self.estimate, self.data, self.shrinker, self.mu, self.growth = start, data, shrinker, mu, growth
        self.targets = [*(gradient(start, axis) for axis in self.smooth_axes), start.copy()]
        self.iteration, self._grown, self.residuals = 0, 1.0, Residuals(math.inf, math.inf)
        self._scratch = [np.empty_like(start) for _ in self.targets]
        self._laplacian = np.zeros_like(start)  # Σ∇ᵀ∇L, kept up to date
        for axis, target in zip(self.smooth_axes, self.targets, strict=False):
            self._laplacian += gradient_adjoint(target, axis, self._scratch[0])
        self._samples = np.empty(0, int) if samples is None else samples
        rate = len(self._samples) / start.size
        self._at_samples, self._elsewhere = (SAMPLE_PULL, OTHER_PULL * rate) if rate else (1.0, 1.0)
        self._mean_weight = rate * self._at_samples + (1 - rate) * self._elsewhere
        self._system = SmoothingSystem(start.shape, self.smooth_axes, self._mean_weight)

    def step(self, measure: bool = False) -> float:
        """Do one iteration, and return the root-mean-square change of the estimate. `measure` updates `residuals`."""
        pulls, squares = zip(*each(partial(self._update_target, measure), range(len(self.targets))), strict=True)
        right, laplacian, before = pulls[0].ravel(), self._laplacian.ravel(), self.estimate.ravel()

        def gather(part: slice) -> None:
            right[part] -= laplacian[part]
            for pull in pulls[1:]:
                right[part] += pull.ravel()[part]

        in_pieces(gather, right.size)
        self.estimate = self._system.solve(pulls[0])
        move = self.estimate.ravel()
        descent, square = _dot(right, move), _dot(move, move)
        curvature = descent - self._mean_weight * square + self._weighted_square(move)
        length = descent / curvature if min(descent, curvature) > 0 else 0.0

        def advance(part: slice) -> None:
            move[part] *= length
            laplacian[part] += length * right[part] - self._mean_weight * move[part]
            move[part] += before[part]

        in_pieces(advance, move.size)
        if measure:
            gaps, gradients, multipliers = np.sum(squares, 0) + LEAST_SQUARES * move.size
            self.residuals = Residuals(math.sqrt(gaps / gradients), math.sqrt(length * descent / multipliers))
        self.iteration += 1
        self.mu, self._grown = self.mu * self.growth, self.growth
        return length * math.sqrt(square / move.size)

    def grow(self, factor: float) -> None:
        """Multiply μ by `factor` before the next step."""
        self.mu, self._grown = self.mu * factor, self._grown * factor

    def _update_target(self, measure: bool, term: int) -> tuple[Array, tuple[float, float, float]]:
        """Update one gradient's target, or after the last the data's.

        Return its part of the right-hand side and, if asked to `measure`, its ‖G − ∇L‖², ‖∇L‖² and ‖U‖².
        """
        count, scratch, squares = len(self.smooth_axes), self._scratch[term], (0.0, 0.0, 0.0)
        axis = self.smooth_axes[term] if term < count else None
        point = np.positive(self.estimate, out=scratch) if axis is None else gradient(self.estimate, axis, scratch)
        dual = np.subtract(point, self.targets[term], out=self.targets[term])
        if self._grown != 1:
            dual *= 1 / self._grown
        point += dual
        if axis is None:
            fitted = self.data.prox(point, self.mu * self._at_samples)
            if measure:
                squares = self._weighted_square(fitted - self.estimate), 0.0, self._weighted_square(dual)
            pull = np.subtract(np.subtract(fitted, dual, out=dual), self.estimate, out=scratch)
            at_samples = self._at_samples * pull.ravel()[self._samples]
            pull *= self._elsewhere
            pull.ravel()[self._samples] = at_samples
            return pull, squares
        shrunk = self.shrinker.shrink(point, axis, 1 / (count * self.mu), self.iteration)
        if measure:
            gap = gradient(self.estimate, axis)
            size = _dot(gap, gap)
            gap -= shrunk
            squares = _dot(gap, gap), size, _dot(dual, dual)
        return gradient_adjoint(np.subtract(shrunk, dual, out=dual), axis, scratch), squares

    def _weighted_square(self, values: Array) -> float:
        """Σ W·values²."""
        at_samples = values.ravel()[self._samples]
        extra = self._at_samples - self._elsewhere
        return self._elsewhere * _dot(values, values) + extra * _dot(at_samples, at_samples)

    def state(self) -> dict[str, Array]:
        """All that `resume` needs to go on as if there had been no break."""
        arrays = {f"target{axis}": target for axis, target in enumerate(self.targets)}
        numbers = {"mu": self.mu, "grown": self._grown, "iteration": self.iteration, "residuals": self.residuals}
        arrays |= {name: np.array(value) for name, value in numbers.items()}
        return {"estimate": self.estimate, "laplacian": self._laplacian, **arrays, **self.shrinker.memory}

    def resume(self, state: dict[str, Array]) -> None:
        self.estimate, self._laplacian = state["estimate"], state["laplacian"]
        self.mu, self._grown, self.iteration = float(state["mu"]), float(state["grown"]), int(state["iteration"])
        self.residuals = Residuals(*state["residuals"].tolist())
        self.targets = [state[f"target{axis}"] for axis in range(len(self.targets))]
        self.shrinker.memory = {key: value for key, value in state.items() if key.startswith("warm")}


def _dot(first: Array, second: Array) -> float:
    """In pieces, as one sum in float32 would lose its small terms."""
    return sum(in_pieces(lambda part: float(first.ravel()[part] @ second.ravel()[part]), first.size))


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
