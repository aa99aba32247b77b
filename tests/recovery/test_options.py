"""Every option of the method changes the result, and the paper's options do what the paper says."""

from functools import cache

import numpy as np
import pytest

import fctn_cli
from fctn_cli.degrade import Degradation, Degraded
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.priors.fctn.paper import recover_paper
from fctn_cli.recovery.problem import Method, Problem
from tests.scenes import psnr, sampled, scene

TRUTH = scene((36, 34, 4))
DAMAGE = {
    "complete": Degradation(sampling_rate=0.08),
    "robust": Degradation(sampling_rate=0.6, outlier_rate=0.15),
    "quantize": Degradation(sampling_rate=0.6, outlier_rate=0.15, delta=0.1),
}
PAPER = {"preset": "paper", "max_iterations": 8}


@cache
def restored(command, **options):
    observed = Degraded(TRUTH, 0, 1, DAMAGE[command])[()]
    return fctn_cli.restore(observed, command=command, error=False, **options).values


@pytest.mark.parametrize(
    ("command", "base", "change"),
    [
        ("complete", {}, {"effort": "fast"}),
        ("complete", {}, {"seed": 1}),
        ("complete", {}, {"solver": "exact"}),
        ("complete", {}, {"preset": "paper"}),
        ("complete", {"solver": "exact"}, {"solver": "fixed-rank"}),
        ("complete", {"solver": "exact"}, {"solver": "fixed-accuracy"}),
        ("complete", {"solver": "exact"}, {"penalty": "l1"}),
        ("complete", {"solver": "fixed-rank", "sketch": "gaussian"}, {"sketch": "kr-uniform"}),
        ("robust", {"solver": "exact"}, {"outlier_penalty": "l1"}),
        ("robust", {}, {"outliers": "tube"}),
        ("quantize", {}, {"robust": True}),
        ("complete", PAPER, {"penalty": "l1"}),
        ("complete", PAPER, {"solver": "fixed-rank"}),
        ("complete", PAPER | {"solver": "fixed-rank", "sketch": "gaussian"}, {"sketch": "kr-uniform"}),
        ("complete", PAPER | {"solver": "fixed-accuracy", "sketch": "gaussian"}, {"sketch": "kr-uniform"}),
        ("complete", PAPER | {"solver": "fixed-rank"}, {"core_rank": (5, 5, 2)}),
        ("complete", PAPER | {"solver": "fixed-accuracy"}, {"core_tol": 0.1}),
        ("complete", PAPER, {"smooth_axes": (0, 1)}),
        ("complete", PAPER, {"alpha": (1, 1, 4)}),
        ("complete", PAPER, {"max_iterations": 9}),
        ("complete", PAPER, {"stop_tol": 0.5}),
        ("robust", PAPER, {"outlier_penalty": "l1"}),
        ("robust", PAPER, {"outlier_weight": 0.5}),
        ("robust", PAPER, {"outliers": "tube"}),
        ("quantize", PAPER, {"robust": True}),
        ("quantize", PAPER | {"robust": True}, {"outlier_penalty": "l1"}),
    ],
    ids=str,
)
def test_no_option_is_ignored(command, base, change):
    assert not np.array_equal(restored(command, **base), restored(command, **base | change))


def test_only_a_smooth_axis_fills_a_lost_slice():
    observed = TRUTH.copy()
    observed[:, :, 2] = np.nan
    along, across = (
        fctn_cli.restore(observed, preset="paper", smooth_axes=axes, error=False).values for axes in ((2,), (0, 1))
    )
    assert psnr(TRUTH, along) > psnr(TRUTH, across) + 10


def test_alpha_counts_the_unfoldings_in_the_order_of_the_axes():
    """Only the last unfolding is of low rank, so only its weight helps."""
    rng = np.random.default_rng(0)
    truth = rng.random((12, 12, 1)) * rng.random(14)
    options = {"preset": "paper", "error": False, "axes": "YXB", "smooth_axes": (0, 1)}
    scores = [psnr(truth, fctn_cli.restore(sampled(truth, 0.5), alpha=a, **options).values) for a in np.eye(3).tolist()]
    assert np.argmax(scores) == 2


def test_the_tolerance_ends_the_iterations():
    report = fctn_cli.restore(sampled(TRUTH, 0.3), preset="paper", stop_tol=1e-3, max_iterations=500).report
    assert 10 < len(report["history"]) == report["stages"][-1]["settings"]["iterations"] < 200
    assert report["history"][-1]["change"] < 1e-3 < report["history"][5]["change"]


def test_a_wrong_count_of_weights_is_refused():
    with pytest.raises(ValueError, match="3 balanced unfoldings"):
        restored("complete", **PAPER, alpha=(1, 2))


def bits_of_a_step():
    """Sharp edges between black and white, at which an unbounded estimate rings."""
    truth = np.zeros((40, 40, 3), np.float32)
    truth[8:25, 10:30] = 1
    return sampled(truth, 0.3).astype(np.float32)


def test_the_papers_quantized_model_keeps_within_the_levels():
    pictures = np.ascontiguousarray(np.moveaxis(bits_of_a_step(), 2, 0))

    def overshoot(step):
        problem = Problem(pictures, Likelihood(noisy=True, step=step), (), (2, 0, 1))
        return np.abs(recover_paper(problem, Method(paper=True), Monitor()).values - 0.5).max() - 0.5

    assert overshoot(1.0) < overshoot(0.0) / 3


@pytest.mark.parametrize("preset", [None, "paper"])
def test_a_quantized_result_lies_within_the_levels_though_the_outer_ones_are_rare(preset):
    levels = bits_of_a_step() - 5
    levels[0, 0, 0], levels[12, 15, 0] = -5.01, -3.99
    result = fctn_cli.quantize(levels, preset=preset)
    assert np.nanmin(levels) <= result.min() < result.max() <= np.nanmax(levels)
