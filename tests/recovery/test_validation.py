"""The judge, its stacking and its ways to hide samples, each by itself."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from scipy.optimize import nnls

from fctn_cli.cube import Axis
from fctn_cli.recovery.filling import trial_task
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.mask import depths
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.priors.task import Fit, Prior
from fctn_cli.recovery.problem import Method, Problem
from fctn_cli.recovery.solvers.conjugate_gradients import conjugate_gradients
from fctn_cli.recovery.validation.hiding import HeldOut, gap_shaped
from fctn_cli.recovery.validation.judge import select
from fctn_cli.recovery.validation.stacking import beats, best_mix, least_on_simplex
from fctn_cli.recovery.validation.stopping import follow
from tests.recovery.gaps.series import random_field

SHAPE = (16, 30, 30)
TRUTH = random_field(SHAPE, 2).astype(np.float32)
NOISES = np.random.default_rng(0).standard_normal((3, *SHAPE), np.float32)


def judges(size):
    return HeldOut(np.arange(size), np.zeros(size), np.ones(size))


@pytest.mark.parametrize("seed", range(20))
def test_the_weights_are_those_of_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    errors = rng.standard_normal((8, 5)) + rng.standard_normal((8, 1)) * rng.uniform(0, 3, 5)
    exact = nnls(np.vstack([errors, np.full(5, 1e4)]), np.append(np.zeros(8), 1e4))[0]
    np.testing.assert_allclose(least_on_simplex(errors.T @ errors), exact, atol=1e-5)


def test_independent_errors_are_weighted_by_their_precision():
    first, second = NOISES[0].ravel(), 2 * NOISES[1].ravel()
    mix, gain = best_mix(judges(first.size), [first, second, 3 * first])
    assert mix == pytest.approx([0.8, 0.2, 0], abs=0.02)
    assert gain == pytest.approx(-10 * np.log10(0.8), abs=0.1)


def test_the_weights_of_the_samples_decide_the_mix():
    half = np.arange(1000) < 500
    held = replace(judges(1000), weight=np.where(half, 1.8, 0.2))
    assert best_mix(held, [half * 1.0, ~half * 1.0])[0] == pytest.approx([0.1, 0.9], abs=0.02)


@pytest.mark.parametrize(("count", "price", "wins"), [(10_000, 0, True), (10_000, 1.5, False), (20, 0, False)])
def test_a_win_must_be_worth_its_price_and_beyond_chance(count, price, wins):
    assert beats(judges(count), 0.9 * NOISES[0].ravel()[:count], NOISES[1].ravel()[:count], price) == wins


def test_an_iteration_ends_when_it_stops_gaining():
    noise, held = NOISES[0].ravel(), judges(NOISES[0].size)
    guesses = (noise * max(0.9**step, 0.6) for step in count(1))
    residuals, gain = follow(held, guesses, [noise], price=0.05, patience=3)
    assert 5 < len(residuals) < 16 and gain == pytest.approx(-20 * np.log10(0.6), abs=0.05)


def off_by(name, number, errors, asked=None, **row):
    """A prior that errs by `errors`, and notes how many pictures it is asked for."""

    def estimate(task):
        if asked is not None:
            asked.append(int(task.pictures.sum()))
        return {name: TRUTH + errors - task.level}

    return Prior(name, number, lambda task: True, lambda task: Fit(estimate(task), estimate), (), 0, **row)


def judged(*priors):
    index, monitor = np.arange(0, TRUTH.size, 3), Monitor()
    problem = Problem(TRUTH, Likelihood(), (Axis(),) * 3, (2, 0, 1))
    task = trial_task(problem, Method(), monitor, HeldOut(index, TRUTH.ravel()[index], np.ones(len(index))))
    chosen = select(priors, task)
    return chosen, task, {stage["name"]: stage["share"] for stage in monitor.journal.stages}


def test_the_judge_mixes_round_by_round_and_repeats_only_what_has_a_share():
    asked = []
    chosen, task, shares = judged(
        off_by("good", 0, NOISES[0]), off_by("useless", 0, 4 * NOISES[0], asked), off_by("later", 1, 2 * NOISES[1])
    )
    assert shares == pytest.approx({"good": 0.8, "useless": 0, "later": 0.2}, abs=0.03)
    assert chosen.held_out_error == pytest.approx(0.8**0.5, rel=0.05)
    np.testing.assert_allclose(chosen.refit(task)[0], chosen.estimate, atol=1e-5)
    assert len(asked) == 1


@pytest.mark.parametrize(("size", "pictures", "share"), [(1.2, [2], 0), (0.5, [2, 16], 0.8)])
def test_a_screened_prior_runs_on_all_pictures_only_if_it_wins_on_a_few(size, pictures, share):
    asked = []
    shares = judged(off_by("first", 0, NOISES[0]), off_by("rival", 1, size * NOISES[1], asked, screened=True))[2]
    assert asked == pictures and shares["rival"] == pytest.approx(share, abs=0.03)


def test_hidden_samples_are_weighted_to_lie_as_deep_as_the_gaps():
    observed = np.ones((100, 100))
    observed[10:70, 15:75] = np.nan
    known, held = np.isfinite(observed), gap_shaped(observed, np.random.default_rng(0))
    real = depths(known)[~known].mean()
    known.ravel()[held.index] = False
    hidden = depths(known).ravel()[held.index]
    assert abs(np.average(hidden, weights=held.weight) - real) < abs(hidden.mean() - real) - 0.3


def hidden_under(known):
    hidden = np.zeros(known.shape, bool)
    hidden.ravel()[gap_shaped(np.where(known, 1, np.nan), np.random.default_rng(0)).index] = True
    assert known[hidden].all()
    return hidden


def test_on_a_lattice_few_samples_are_hidden_and_bands_that_lack_the_same_go_together():
    band, row, column = np.indices((4, 60, 60))
    hidden = hidden_under((band < 2) | (row % 2 == 0) & (column % 2 == 0))
    assert not hidden[:2].any() and np.array_equal(hidden[2], hidden[3])
    assert 0.03 < hidden[2].sum() / 900 < 0.16


def test_of_samples_that_lie_in_lines_pieces_of_lines_are_hidden():
    band, row, _ = np.indices((4, 60, 60))
    hidden = hidden_under((band + row) % 2 == 0)
    assert (np.roll(hidden, 1, 2) | np.roll(hidden, -1, 2))[hidden].all() and 0.01 < hidden.mean() < 0.05


@pytest.mark.parametrize("preconditioned", [0, 1, 2])
def test_conjugate_gradients_agree_with_a_direct_solver(preconditioned):
    factor = np.random.default_rng(0).standard_normal((12, 30)) * np.arange(1, 13)[:, None]
    matrix, target = factor @ factor.T, np.ones(12)
    scalings = [lambda x: x / np.diag(matrix), lambda x: x / np.sqrt(np.diag(matrix))][:preconditioned]
    found = conjugate_gradients(matrix.__matmul__, target, 60, scalings)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, target), atol=1e-7)
