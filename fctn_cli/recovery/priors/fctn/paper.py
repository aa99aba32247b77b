"""The published model alone: a cold start and the ADMM on the whole array, with nothing held out."""

import math
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.errors import InputError
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.outliers import plausible
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.priors.fctn.shrinkage import make_shrinker, saves_time
from fctn_cli.recovery.problem import Method, PaperOptions, Problem, Recovery, history_rows
from fctn_cli.recovery.solvers.admm import Admm
from fctn_cli.recovery.solvers.data_terms import cold_data_term
from fctn_cli.tensor.unfoldings import balanced_splits

ITERATIONS = 64
GROWTH = 1.08  # of μ in a step: faster settles sooner, and on a worse answer
LARGEST_MU = 1e10  # keeps a long run within float32
FIRST_THRESHOLD = 0.22  # in the data's Frobenius norm about its mean; a low one cannot spread sparse samples in time
SOFTNESS = 0.5  # the penalty's scale, as a share of the top singular value; a cold start needs it nearly convex
OUTLIER_SIZE = 3  # deviations of the noise, beyond which an error is an outlier
LEAST_OUTLIER = 0.02  # of the range: the same where there is no noise


def recover_paper(problem: Problem, method: Method, monitor: Monitor) -> Recovery:
    observed, likelihood = problem.observed, problem.likelihood
    known = np.isfinite(observed)
    if known.all() and not likelihood.noisy:
        return Recovery(observed)
    options = _in_problem_order(method.paper_options, problem)
    method, samples = replace(method, paper_options=options), int(np.count_nonzero(known))
    usable = plausible(observed) if likelihood.outliers else known
    start = np.where(usable, observed, observed[usable].mean())
    spread = max(float(observed[usable].std()), 1e-6) * math.sqrt(observed.size)
    mu = 1 / (len(options.smooth_axes or observed.shape) * FIRST_THRESHOLD * spread)
    solver = _solver(method, observed.shape, samples)
    noise = _noise_variance(observed, likelihood) if likelihood.noisy else 0.0
    shrinker = make_shrinker(solver, method, SOFTNESS, observed.shape, samples)
    admm = Admm(start, cold_data_term(observed, likelihood, method, noise), shrinker, mu, GROWTH, options.smooth_axes)

    with monitor.journal.stage("paper's model", solver=solver, penalty=method.penalty or "log") as stage:
        changes = _iterate(admm, options, monitor)
        stage["settings"]["iterations"], stage["share"] = len(changes), 1.0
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


def _solver(method: Method, shape: tuple[int, ...], samples: int) -> str:
    options = method.paper_options
    if method.solver != "auto":
        return method.solver
    if options.core_tol and not options.core_rank:
        return "fixed-accuracy"
    return "fixed-rank" if options.core_rank or saves_time(shape, samples) else "exact"


def _iterate(admm: Admm, options: PaperOptions, monitor: Monitor) -> list[float]:
    """Step until the iteration limit or the tolerance is reached. Return each step's root-mean-square change."""
    changes, limit = [], options.max_iterations or ITERATIONS
    if saved := monitor.recall("paper"):
        admm.resume(saved)
        changes = saved["changes"].tolist()

    def settled() -> bool:
        """The first steps only build up the multipliers, so a change counts as small once it is falling."""
        if not options.stop_tol or len(changes) < 2 or changes[-1] >= changes[-2]:
            return False
        return bool(changes[-1] < options.stop_tol * np.sqrt(np.mean(np.square(admm.estimate))))

    while admm.iteration < limit and not settled():
        changes.append(admm.step())
        admm.mu = min(admm.mu, LARGEST_MU)
        monitor.keep("paper", admm.state() | {"changes": np.array(changes)})
        monitor.advance("paper", admm.iteration / limit)
    return changes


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
