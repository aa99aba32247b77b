"""The published model alone: the ADMM on the whole array, from coarse to fine, with nothing held out."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.errors import InputError
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.outliers import plausible
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.priors.fctn.shrinkage import make_shrinker, saves_time
from fctn_cli.recovery.problem import Method, PaperOptions, Problem, Recovery, State, history_rows
from fctn_cli.recovery.solvers.admm import Admm
from fctn_cli.recovery.solvers.data_terms import cold_data_term
from fctn_cli.tensor.transforms import along
from fctn_cli.tensor.unfoldings import balanced_splits

MOST_ITERATIONS, COARSE_ITERATIONS = 200, 40
TOLERANCE = 0.015  # of both residuals
ROUGH_TOLERANCE = 0.05  # on a coarse copy, and with a core: both depart from the model by more than further steps gain
CHECKS_EVERY = 4  # steps: measuring the residuals costs a few passes over the array
FIRST_THRESHOLD = 0.007  # in the data's Frobenius norm about its mean; a higher one flattens the start
BALANCE = 0.15, 0.5  # μ is moved until the primal residual is between these shares of the dual one
GROWTH = 1.3  # of μ at one check
INHERITED_MU = 0.7  # a level starts with at least this share of the μ that balanced the coarser one
LARGEST_MU = 1e10  # keeps a long run within float32
SPARSE = 0.01  # below this sampling rate, a core shrinks only with the root of the samples, or it could not fit them
COARSEST = 16  # pixels on a side
SOFTNESS = 0.5  # the penalty's scale, as a share of the top singular value; a cold start needs it nearly convex
OUTLIER_SIZE = 3  # deviations of the noise, beyond which an error is an outlier
LEAST_OUTLIER = 0.02  # of the range: the same where there is no noise


def recover_paper(problem: Problem, method: Method, monitor: Monitor) -> Recovery:
    observed, likelihood = problem.observed, problem.likelihood
    known = np.isfinite(observed)
    if known.all() and not likelihood.noisy:
        return Recovery(observed)
    options = _in_problem_order(method.paper_options, problem)
    method = replace(method, paper_options=options)
    noise = _noise_variance(observed, likelihood) if likelihood.noisy else 0.0
    model, solver = _Model(likelihood, method, noise), _solver(method, observed)
    with monitor.journal.stage("paper's model", solver=solver, penalty=method.penalty or "log") as stage:
        saved = monitor.recall("paper")
        admm = model.admm(observed, saved["estimate"]) if saved else model.from_coarse(observed)
        changes, converged = _iterate(
            admm, options, TOLERANCE if solver == "exact" else ROUGH_TOLERANCE, monitor, saved
        )
        primal, dual = (float(f"{each:.3g}") for each in admm.residuals)
        stage["settings"] |= {"iterations": len(changes), "converged": converged}
        stage["settings"] |= {"primal_residual": primal, "dual_residual": dual}
        stage["share"] = 1.0
    if not converged:
        monitor.journal.warnings.append(
            f"The ADMM has not converged in {len(changes)} iterations, so the result is not yet the model's. "
            f"Raise --max-iterations{'' if solver == 'exact' else ', or use --solver exact'}."
        )
    monitor.journal.options_read += [
        *("preset", "solver", "penalty", "smooth_axes", "alpha", "max_iterations", "stop_tol"),
        *(("outlier_penalty", "outlier_weight") if likelihood.outliers else ()),
        *{"exact": (), "fixed-rank": ("sketch", "core_rank"), "fixed-accuracy": ("sketch", "core_tol")}[solver],
    ]
    outliers = None
    if likelihood.outliers:
        outliers = known & (np.abs(observed - admm.estimate) > max(OUTLIER_SIZE * math.sqrt(noise), LEAST_OUTLIER))
    history = history_rows("admm", np.array(changes), "change")
    return Recovery(admm.estimate, outliers, None, math.sqrt(noise), history, {"admm": stage["settings"]})


@dataclass(frozen=True)
class _Model:
    """The same model on the array and on its coarser copies. `noise` is the samples' variance."""

    likelihood: Likelihood
    method: Method
    noise: float

    def admm(self, observed: Array, start: Array, least_mu: float = 0.0) -> Admm:
        smooth_axes = self.method.paper_options.smooth_axes or tuple(range(observed.ndim))
        norm = max(float(self._usable(observed).std()), 1e-6) * math.sqrt(observed.size)
        solver = _solver(self.method, observed)
        shrinker = make_shrinker(solver, self.method, SOFTNESS, observed.shape, _core_samples(observed))
        data = cold_data_term(observed, self.likelihood, self.method, self.noise)
        mu = max(1 / (len(smooth_axes) * FIRST_THRESHOLD * norm), least_mu)
        return Admm(start, data, shrinker, mu, 1.0, smooth_axes, np.flatnonzero(np.isfinite(observed)))

    def from_coarse(self, observed: Array) -> Admm:
        """An ADMM that starts from the solution at half the resolution, where samples are up to 4 times as dense."""
        options, across = self.method.paper_options, {observed.ndim - 2, observed.ndim - 1}
        if min(observed.shape[-2:]) < 2 * COARSEST or not across <= set(options.smooth_axes or range(observed.ndim)):
            start, mu = np.full_like(observed, self._usable(observed).mean()), 0.0
        else:
            model = replace(self, method=replace(self.method, paper_options=replace(options, core_rank=None)))
            admm = model.from_coarse(_halved(observed))
            while admm.iteration < COARSE_ITERATIONS and max(admm.residuals) > ROUGH_TOLERANCE:
                _balanced_step(admm)
            start = _doubled(_doubled(admm.estimate, observed.shape, -1), observed.shape, -2)
            mu = 0.0 if self.likelihood.noisy else INHERITED_MU * admm.mu  # noisy samples converge faster at a low μ
        if not self.likelihood.noisy:
            np.copyto(start, observed, where=np.isfinite(observed))
        return self.admm(observed, start, mu)

    def _usable(self, observed: Array) -> Array:
        return observed[plausible(observed) if self.likelihood.outliers else np.isfinite(observed)]


def _halved(observed: Array) -> Array:
    """One sample of each 2 × 2 pixels. A mean would change the noise, and spread outliers."""
    coarse = observed[..., ::2, ::2].copy()
    for row, column in ((1, 1), (0, 1), (1, 0)):
        other = observed[..., row::2, column::2]
        part = coarse[..., : other.shape[-2], : other.shape[-1]]
        np.copyto(part, other, where=np.isnan(part))
    return coarse


def _doubled(coarse: Array, shape: tuple[int, ...], axis: int) -> Array:
    """Interpolate linearly along one `axis`, from the entries of `_halved` to those of that `shape`."""
    last = coarse.shape[axis] - 1
    place = np.clip((np.arange(shape[axis]) - 0.5) / 2, 0, last)
    before, share = place.astype(int), along((place % 1).astype(np.float32), axis, coarse.ndim)
    return (1 - share) * coarse.take(before, axis) + share * coarse.take(np.minimum(before + 1, last), axis)


def _core_samples(observed: Array) -> float:
    """The number of samples for which a randomized solver sizes its core."""
    samples = int(np.count_nonzero(np.isfinite(observed)))
    return max(samples, math.sqrt(samples * SPARSE * observed.size))


def _solver(method: Method, observed: Array) -> str:
    options = method.paper_options
    if method.solver != "auto":
        return method.solver
    if options.core_tol and not options.core_rank:
        return "fixed-accuracy"
    return "fixed-rank" if options.core_rank or saves_time(observed.shape, _core_samples(observed)) else "exact"


def _balanced_step(admm: Admm, last: bool = False) -> float:
    """One step, and now and then residual balancing, which keeps μ where both fall. Return L's change."""
    checks = last or (admm.iteration + 1) % CHECKS_EVERY == 0
    change = admm.step(checks)
    primal, dual = admm.residuals
    if checks and primal > BALANCE[1] * dual and admm.mu < LARGEST_MU:
        admm.grow(GROWTH)
    elif checks and primal < BALANCE[0] * dual:
        admm.grow(1 / GROWTH)
    return change


def _iterate(
    admm: Admm, options: PaperOptions, tolerance: float, monitor: Monitor, saved: State | None
) -> tuple[list[float], bool]:
    """Step until the tolerance or the iteration limit is reached.

    Return each step's root-mean-square change, and whether it was the tolerance.
    """
    changes, limit = [], options.max_iterations or MOST_ITERATIONS
    if saved:
        admm.resume(saved)
        changes = saved["changes"].tolist()

    def settled() -> bool:
        if options.stop_tol is None:
            return max(admm.residuals) < tolerance
        # The first steps only build up the multipliers, so a change counts as small once it is falling.
        falling = len(changes) > 1 and changes[-1] < changes[-2]
        return falling and bool(changes[-1] < options.stop_tol * np.sqrt(np.mean(np.square(admm.estimate))))

    while admm.iteration < limit and not settled():
        changes.append(_balanced_step(admm, last=admm.iteration + 1 == limit))
        monitor.keep("paper", admm.state() | {"changes": np.array(changes)})
        nearness = tolerance / max(*admm.residuals, tolerance) * (options.stop_tol is None)  # they fall as 1/k
        monitor.advance("paper", max(admm.iteration / limit, nearness))
    return changes, settled() or max(admm.residuals) < tolerance


def _in_problem_order(options: PaperOptions, problem: Problem) -> PaperOptions:
    """Renumber the options' axes from the caller's order to the problem's, which has none of length 1."""
    origin, shape = problem.origin, problem.observed.shape
    smooth, alpha, ranks = options.smooth_axes, options.alpha, options.core_rank
    if smooth:
        smooth = tuple(axis for axis in range(len(shape)) if origin[axis] in smooth)
        if not smooth:
            raise InputError("The smooth axes all have length 1. Name an axis that the data varies along.")
    if ranks:
        ranks = tuple(min(ranks[place], length) for place, length in zip(origin, shape, strict=True))
    if alpha:
        splits, places = balanced_splits(len(shape)), sorted(origin)
        if len(alpha) != len(splits) or not sum(alpha):
            raise InputError(
                f"Data with {len(shape)} axes has {len(splits)} balanced unfoldings. "
                f"Give α a weight for each, not all 0, in place of these {len(alpha)}."
            )
        given = {frozenset(places[axis] for axis in rows): share for rows, share in zip(splits, alpha, strict=True)}
        given |= {frozenset(places) - rows: share for rows, share in given.items()}
        alpha = tuple(given[frozenset(origin[axis] for axis in rows)] for rows in splits)
    return replace(options, smooth_axes=smooth, alpha=alpha, core_rank=ranks)


def _noise_variance(observed: Array, likelihood: Likelihood) -> float:
    """Read from the differences between neighbouring samples, in which a smooth scene cancels."""
    known = np.isfinite(observed)
    differences = np.abs(np.diff(observed, axis=-1)[known[..., 1:] & known[..., :-1]])
    if len(differences) < 10:
        return likelihood.step**2 / 6
    if not likelihood.outliers:
        return max(float(np.mean(differences**2)) / 2, 1e-8)
    # Outliers spoil many pairs, so take a low quantile. That of a unit normal's size is 0.385.
    return max((float(np.quantile(differences, 0.3)) / 0.385) ** 2 / 2, likelihood.step**2 / 6, 1e-8)
