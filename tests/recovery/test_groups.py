from dataclasses import replace

import numpy as np
import pytest

from fctn_cli.cube import Axis
from fctn_cli.parallel import threads
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.model import Measurement
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.pipeline import restore
from fctn_cli.recovery.priors.groups.layout import Layout, Subspace, frame_axes
from fctn_cli.recovery.priors.groups.matching import Matcher, Search
from fctn_cli.recovery.priors.groups.shrinkage import GroupShrinker, average_groups
from fctn_cli.recovery.problem import EFFORTS, Method
from fctn_cli.recovery.solvers.admm import ValueAdmm
from fctn_cli.recovery.solvers.data_terms import NoisySamples
from fctn_cli.tensor.penalties import PENALTIES
from tests.recovery.clips import pan
from tests.scenes import psnr, sampled, scene

TRUTH = pan(side=40, frames=8, speed=2)
NOISE = 0.1 * np.random.default_rng(1).standard_normal(TRUTH.shape, np.float32)
SPARSE = sampled(TRUTH, 0.15)
DAMAGED = {
    "complete": (SPARSE, Likelihood()),
    "robust": (np.where(NOISE > 0.12, 1, sampled(TRUTH, 0.4)), Likelihood(noisy=True, outliers="entry")),
    "denoise": (TRUTH + NOISE, Likelihood(noisy=True)),
    "quantize": (sampled(0.1 * np.round((TRUTH + NOISE / 2) / 0.1), 0.5), Likelihood(noisy=True, step=0.1)),
}


def restored(observed, damage=Likelihood(), groups="quick", count=1, **choices):  # noqa: B008
    method = Method(effort=replace(EFFORTS["normal"], groups=groups), **choices)
    with threads(count):
        return restore(observed.astype(np.float32), Measurement(damage), method, Monitor())


def as_frames(cube):
    return np.ascontiguousarray(cube.transpose(3, 2, 0, 1))


def patches_of(clip, groups):
    """Groups × members × entries, gathered by numpy."""
    side, channels = groups.search.side, clip.shape[1]
    return np.concatenate(
        [clip[p.box].ravel()[p.corners[..., None] + p.offsets(channels, side)] for p in groups.pieces]
    )


@pytest.mark.parametrize(
    ("kind", "groups"), [("complete", "quick"), ("robust", "quick"), ("quantize", "quick"), ("denoise", "thorough")]
)
def test_groups_gain_on_a_moving_scene(kind, groups):
    without, with_groups = (restored(*DAMAGED[kind], groups=each).values for each in (None, groups))
    assert psnr(TRUTH, with_groups) > psnr(TRUTH, without) + 1


def test_more_effort_gains_more():
    quick, thorough = (psnr(TRUTH, restored(SPARSE, groups=each).values) for each in ("quick", "thorough"))
    assert thorough > quick + 1


def test_the_convex_penalty_does_worse():
    assert psnr(TRUTH, restored(SPARSE).values) > psnr(TRUTH, restored(SPARSE, penalty="l1").values) + 0.2


def test_a_run_that_gains_nothing_stops_early():
    grain = np.random.default_rng(0).random((48, 48, 3))
    assert restored(sampled(grain, 0.5), groups="thorough").findings["groups"]["iterations"]["groups"] < 8


def test_threads_do_not_change_the_result():
    observed = sampled(pan(side=100, frames=8, speed=2), 0.1)
    one, three = (restored(observed, count=count) for count in (1, 3))
    assert one.findings["mix"][-1]["groups along axis 3"] > 0.5
    assert np.array_equal(one.values, three.values)


def test_matches_are_the_nearest_patches():
    clip = np.random.default_rng(0).random((1, 1, 14, 15), np.float32)
    groups = Matcher(clip, Search(side=4, members=8, frames=1, candidates=900)).match(clip, 1)
    every = np.lib.stride_tricks.sliding_window_view(clip[0, 0], (4, 4)).reshape(-1, 16)
    for group in patches_of(clip, groups):
        assert np.array_equal(group, every[np.argsort(np.square(every - group[0]).sum(1))[:8]])


def test_matching_follows_motion_beyond_its_window():
    clip = as_frames(pan(side=96, frames=5, speed=5))
    found = patches_of(clip, Matcher(clip, Search(side=6, members=5, frames=5, candidates=125)).match(clip, 1))
    assert np.mean((found == found[:, :1]).all((1, 2))) > 0.6  # the rest leave the picture


@pytest.mark.parametrize("shape", [(1, 1, 24, 301), (3, 2, 25, 31), (19, 1, 70, 24), (2, 1, 7, 8)])
def test_unchanged_groups_give_the_clip_back(shape):
    clip = np.random.default_rng(0).random(shape, np.float32)
    groups = Matcher(clip, Search(side=6, members=16, frames=9, candidates=200)).match(clip, 2)
    back = average_groups(lambda batch: batch.patches + batch.means[:, None], groups, clip)
    np.testing.assert_allclose(back, clip, atol=1e-5)


@pytest.mark.parametrize("name", PENALTIES)
def test_each_penalty_removes_noise_and_leaves_a_blank_clip_blank(name):
    clip, noisy = as_frames(TRUTH), as_frames(TRUTH + NOISE)
    shrinker = GroupShrinker(Matcher(clip, Search(6, 16, 7, 200)).match(clip, 1), 8, np.random.default_rng(0))
    assert psnr(clip, shrinker.shrink(PENALTIES[name], noisy, 0.2)) > psnr(clip, noisy) + 5
    assert not shrinker.shrink(PENALTIES[name], 0 * clip, 0.2).any()


def test_the_admm_reaches_the_minimum():
    observed = np.random.default_rng(0).standard_normal(50).astype(np.float32)
    admm = ValueAdmm(np.zeros_like(observed), NoisySamples(observed, weight=2), relaxation=1.7, momentum=0.65)
    for _ in range(100):
        admm.step(PENALTIES["l1"].prox, mu=3)
    np.testing.assert_allclose(admm.estimate, np.sign(observed) * np.maximum(abs(observed) - 0.5, 0), atol=1e-4)


@pytest.mark.parametrize("frame_axis", [None, 0, 1])
def test_a_layout_goes_there_and_back(frame_axis):
    rng = np.random.default_rng(0)
    standard, level, scale = (rng.random(shape, np.float32) + 1 for shape in [(3, 5, 4, 6), *[(3, 5, 1, 1)] * 2])
    layout, index = Layout(standard.shape, frame_axis, level, scale), np.array([0, 77, 359])
    np.testing.assert_allclose(layout.standard(layout.clip(standard)), standard, rtol=1e-5)
    np.testing.assert_allclose(layout.standard_at(layout.clip(standard), index), standard.ravel()[index], rtol=1e-5)


def test_many_bands_go_through_their_subspace():
    bands = np.moveaxis(scene((30, 30, 3)) @ np.random.default_rng(0).random((3, 80), np.float32), 2, 0).copy()
    assert frame_axes(bands, (Axis(),) * 3)[0] is None
    assert frame_axes(bands, (Axis("time"), Axis(), Axis()))[0] == 0
    subspace = Subspace(bands[None])
    components = subspace.project(bands[None])
    assert components.shape[1] < 20
    components[:, 3:] = 0
    np.testing.assert_allclose(subspace.expand(components)[0], bands, atol=1e-3)
