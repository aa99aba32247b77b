"""The published model alone: a cold start and the ADMM on the whole array, with nothing held out."""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.damage.outliers import plausible
from fctn_cli.recovery.fctn.admm import Admm
from fctn_cli.recovery.fctn.data_terms import (
    Bounded,
    CorruptedSamples,
    DataTerm,
    ExactSamples,
    NoisySamples,
    noise_weight,
)
from fctn_cli.recovery.fctn.shrinkage import make_shrinker, saves_time
from fctn_cli.recovery.problem import Damage, Method, Monitor, Recovery, history_rows
from fctn_cli.tensor.penalties import PENALTIES
from fctn_cli.tensor.unfoldings import noise_norm

ITERATIONS = 64
GROWTH = 1.08  # of μ in a step: faster settles sooner, and on a worse answer
FIRST_THRESHOLD = 0.22  # in the data's Frobenius norm about its mean; a low one cannot spread sparse samples in time
SOFTNESS = 0.5  # the penalty's scale, as a share of the top singular value; a cold start needs it nearly convex
OUTLIER_COST = 1.5  # in the usual λ of robust PCA
OUTLIER_SCALE = 0.3  # of the data's range: errors beyond it cost little more
PLAIN_WEIGHT = 1.8  # in the usual weight of noisy samples; a cold start needs more of them than a good one
ROBUST_WEIGHT = 3.5  # outliers inflate the noise estimate, and their own term already bounds a sample's pull
OUTLIER_SIZE = 3  # deviations of the noise, beyond which an error is an outlier


def recover_paper(observed: Array, damage: Damage, method: Method, monitor: Monitor) -> Recovery:
    known = np.isfinite(observed)
    if known.all() and not damage.noisy:
        return Recovery(observed)
    samples, usable = observed[known], plausible(observed) if damage.outliers else known
    start = np.where(usable, observed, observed[usable].mean())
    mu = 1 / (observed.ndim * FIRST_THRESHOLD * max(float(observed[usable].std()), 1e-6) * math.sqrt(observed.size))
    solver = method.solver
    if solver == "auto":
        solver = "fixed-rank" if saves_time(observed.shape, len(samples)) else "exact"
    noise = _noise_variance(observed, damage) if damage.noisy else 0.0
    data = _data_term(observed, damage, method, noise)
    bounded = Bounded(data, samples.min(), samples.max()) if damage.step else data
    admm = Admm(start, bounded, make_shrinker(solver, method, SOFTNESS, observed.shape, len(samples)), mu, GROWTH)

    changes = []
    if saved := monitor.recall("paper"):
        admm.resume(saved)
        changes = saved["changes"].tolist()
    while admm.iteration < ITERATIONS:
        changes.append(admm.step())
        monitor.keep("paper", admm.state() | {"changes": np.array(changes)})
        monitor.advance("paper", admm.iteration / ITERATIONS)

    outliers = None
    if isinstance(data, CorruptedSamples):
        outliers = known & (np.abs(observed - admm.estimate) > max(OUTLIER_SIZE * math.sqrt(noise), 0.02))
    findings = {"admm": {"solver": solver, "iterations": ITERATIONS}}
    return Recovery(
        admm.estimate, outliers, None, math.sqrt(noise), history_rows("admm", np.array(changes), "change"), findings
    )


def _noise_variance(observed: Array, damage: Damage) -> float:
    """Read from the differences between neighbouring samples, in which a smooth scene cancels."""
    known = np.isfinite(observed)
    differences = np.abs(np.diff(observed, axis=-1)[known[..., 1:] & known[..., :-1]])
    if len(differences) < 10:
        return damage.step**2 / 6
    if not damage.outliers:
        return max(float(np.mean(differences**2)) / 2, 1e-8)
    # Outliers spoil many pairs, so take a low quantile. That of a unit normal's size is 0.385.
    return max((float(np.quantile(differences, 0.3)) / 0.385) ** 2 / 2, damage.step**2 / 6, 1e-8)


def _data_term(observed: Array, damage: Damage, method: Method, noise: float) -> DataTerm:
    if not damage.noisy:
        return ExactSamples(observed)
    rate, tubes = float(np.isfinite(observed).mean()), damage.outliers == "tube"
    weight = noise_weight(noise, observed.shape, rate)
    if not damage.outliers:
        return NoisySamples(observed, PLAIN_WEIGHT * weight)
    tube = math.sqrt(max(rate * math.prod(observed.shape[:-2]), 1)) if tubes else 1
    cost = OUTLIER_COST * tube / (noise_norm(observed.shape) * math.sqrt(rate))
    penalty = PENALTIES[method.outlier_penalty or "log"]
    return CorruptedSamples(observed, ROBUST_WEIGHT * weight, penalty, cost, OUTLIER_SCALE * tube, tubes)
