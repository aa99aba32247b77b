from functools import partial

import numpy as np
import pytest
from scipy.optimize import minimize

import fctn_cli
from fctn_cli.degrade import dithered
from fctn_cli.recovery.priors.fctn.paper import SOFTNESS
from fctn_cli.recovery.priors.fctn.shrinkage import Shrinker, make_shrinker, ranks_for, saves_time
from fctn_cli.recovery.problem import Method
from fctn_cli.recovery.solvers.admm import Admm
from fctn_cli.recovery.solvers.data_terms import Bounded, CorruptedSamples, ExactSamples, NoisySamples
from fctn_cli.tensor.penalties import PENALTIES
from fctn_cli.tensor.sketches import SKETCHES
from tests.oracle import reference_admm
from tests.scenes import low_fctn_rank, psnr, sampled, scene


def cold(observed, solver="exact"):
    start = np.where(np.isnan(observed), np.nanmean(observed), observed)
    shrinker = make_shrinker(solver, Method(), 0.3, observed.shape, np.isfinite(observed).sum())
    return Admm(start, ExactSamples(observed), shrinker, mu=0.5, growth=1.05)


@pytest.mark.parametrize("shape", [(20, 24), (12, 14, 6), (10, 9, 3, 5), (6, 5, 3, 4, 3), (4, 5, 2, 3, 2, 3)])
def test_exact_solver_follows_the_oracle(shape):
    observed = sampled(scene(shape), 0.4)
    admm = cold(observed)
    for _ in range(25):
        admm.step()
    np.testing.assert_allclose(admm.estimate, reference_admm(observed, 0.5, 1.05, 0.3, 25, 0), atol=2e-4)


@pytest.mark.parametrize("solver", ["exact", "fixed-rank", "fixed-accuracy"])
def test_a_resumed_solver_goes_on_bit_for_bit(solver):
    observed = sampled(scene((40, 44, 6)), 0.03)
    unbroken, resumed = cold(observed, solver), cold(observed, solver)
    for _ in range(4):
        unbroken.step()
    resumed.resume({key: value.copy() for key, value in unbroken.state().items()})
    for _ in range(3):
        unbroken.step(), resumed.step()
    assert np.array_equal(unbroken.estimate, resumed.estimate)


def test_an_adaptive_core_keeps_as_much_of_a_good_start_as_the_fixed_one():
    truth = scene((96, 96, 8))
    observed, kept = sampled(truth, 0.005), {}
    for solver in ("fixed-rank", "fixed-accuracy"):
        shrinker = make_shrinker(solver, Method(), SOFTNESS, truth.shape, 0.01 * truth.size)
        admm = Admm(truth.copy(), ExactSamples(observed), shrinker, mu=5.0, growth=1.0)
        admm.step(), admm.step()
        kept[solver] = psnr(truth, admm.estimate)
    assert kept["fixed-accuracy"] > kept["fixed-rank"] - 0.5


@pytest.mark.parametrize("preset", [None, "paper"])
def test_a_smooth_tensor_of_low_fctn_rank_is_recovered(preset):
    truth = low_fctn_rank((16, 14, 8, 6))
    assert psnr(truth, fctn_cli.complete(sampled(truth, 0.3), preset=preset)) > 40


@pytest.mark.parametrize("solver", ["fixed-rank", "fixed-accuracy"])
@pytest.mark.parametrize("sketch", [None, *SKETCHES])
def test_randomized_solvers_match_the_exact_one(solver, sketch):
    truth = scene((48, 44, 8))
    observed = sampled(truth, 0.06)
    exact = fctn_cli.complete(observed, preset="paper", solver="exact")
    randomized = fctn_cli.complete(observed, preset="paper", solver=solver, sketch=sketch)
    assert not np.array_equal(exact, randomized)
    assert psnr(truth, randomized) > psnr(truth, exact) - 0.5


@pytest.mark.parametrize("rate", [0.01, 0.2])
def test_the_preset_reaches_what_a_long_run_with_a_constant_mu_does(rate):
    truth = scene((32, 36, 6))
    observed = sampled(truth, rate)
    result = fctn_cli.restore(observed, preset="paper", solver="exact", error=False)
    start = np.where(np.isnan(observed), np.nanmean(observed), observed)
    plain = Admm(start, ExactSamples(observed), Shrinker(Method(), SOFTNESS), mu=3.0, growth=1.0)
    for _ in range(1000):
        plain.step()
    assert result.report["method"]["admm"]["converged"]
    assert psnr(plain.estimate, result.values) > psnr(truth, plain.estimate) + 12
    assert psnr(truth, result.values) > psnr(truth, plain.estimate) - 0.2


def test_a_frozen_run_has_a_large_dual_residual():
    admm = cold(sampled(scene((20, 24, 4)), 0.02))
    admm.mu = 1e4
    changes = [admm.step(measure=True) for _ in range(8)]
    assert max(changes[-1], admm.residuals.primal) < 1e-3 and admm.residuals.dual > 0.1


@pytest.mark.parametrize("command", ["complete", "robust", "quantize"])
def test_the_preset_warns_only_if_it_has_not_converged(command):
    truth = scene((32, 34, 4))
    levels = dithered(truth, 0.1, np.random.default_rng(0))
    restore = partial(fctn_cli.restore, sampled(levels, 0.3), command=command, preset="paper", error=False)
    assert restore().report["warnings"] == []
    with pytest.warns(UserWarning, match="not converged in 3 iterations"):
        assert not restore(max_iterations=3).report["method"]["admm"]["converged"]


def test_ranks_follow_the_samples():
    assert ranks_for((256, 256, 12, 20), 157_286) == (72, 72, 12, 20)
    assert saves_time((256, 256, 12, 20), 157_286)
    assert not saves_time((256, 256, 12, 20), 3_000_000)


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("weight", [np.inf, 3.0])
def test_tube_prox_matches_a_numerical_minimiser(name, weight):
    rng, penalty, mu, cost, scale = np.random.default_rng(0), PENALTIES[name], 2.0, 1.5, 0.8
    observed = rng.standard_normal((3, 2, 3)) * [0.1, 0.6, 2]
    observed[0, 0, 1] = np.nan
    term = CorruptedSamples(observed, weight, penalty, cost, scale, tubes=True)
    found = np.zeros_like(observed)
    found.ravel()[term.index] = term.outliers(np.zeros_like(observed), mu)
    for row, column in np.ndindex(2, 3):
        known = np.isfinite(observed[:, row, column])
        tube = observed[known, row, column]

        def objective(outlier, tube=tube):
            misfit = np.sum((outlier - tube) ** 2) / (2 * (1 / mu + 1 / weight))
            return cost * scale * penalty.value(np.linalg.norm(outlier) / scale) + misfit

        least = min(minimize(objective, share * tube, method="Nelder-Mead").fun for share in (0, 0.5, 1))
        assert objective(found[known, row, column]) <= least + 1e-9


def test_noisy_prox_weighs_sample_against_point_within_the_bound():
    observed = np.array([[1.0, np.nan, 9.0]])
    term = Bounded(NoisySamples(observed, weight=3), 0, 2)
    np.testing.assert_allclose(term.prox(np.array([[0.0, -1.0, 0.0]]), mu=1), [[0.75, 0, 2]])
