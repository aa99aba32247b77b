from dataclasses import replace

import numpy as np
import pytest

from fctn_cli.cube import DATE_UNITS, Axis
from fctn_cli.parallel import threads
from fctn_cli.recovery.measurement.model import Measurement
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.pipeline import restore
from fctn_cli.recovery.problem import EFFORTS, Method
from tests.recovery.clips import pan
from tests.scenes import psnr

TRUTH = pan(side=64, frames=11, speed=3)
CUT = np.concatenate([TRUTH[..., :6], pan(side=64, frames=7, speed=2, seed=1)], 3)


def filled(truth, lost, time=Axis(), count=1, effort=EFFORTS["normal"]):  # noqa: B008
    """The result, and the stages that ran."""
    observed, monitor = truth.copy(), Monitor()
    observed[lost] = np.nan
    axes = (Axis("row"), Axis("column"), *[Axis("colour")] * (truth.ndim - 3), time)
    with threads(count):
        values = restore(observed, Measurement(axes=axes), Method(effort=effort), monitor).values
    return values, [stage["name"] for stage in monitor.journal.stages]


def blocks(shape):
    lost = np.random.default_rng(0).random((shape[0] // 16, shape[1] // 16, 1, shape[3])) < 0.12
    return np.kron(lost, np.ones((16, 16, 3, 1))) > 0


LOSSES = {
    "frames": np.s_[..., 1::2],
    "two frames": np.s_[..., 4:6],
    "blocks": blocks(TRUTH.shape),
    "scratch": np.s_[:, 30:35],
}


@pytest.mark.parametrize("name", LOSSES)
def test_gaps_are_filled_along_the_motion(name):
    lost, still = LOSSES[name], replace(EFFORTS["normal"], groups=None)
    with_flow, without = filled(TRUTH, lost)[0], filled(TRUTH, lost, effort=still)[0]
    assert psnr(TRUTH[lost], with_flow[lost]) > max(psnr(TRUTH[lost], without[lost]) + 6, 35)


def test_a_grey_clip_with_its_end_frames_lost_and_uneven_times():
    kept = [0, 1, 2, 3, 4, 7, 8, 9, 10]
    truth = TRUTH[:, :, 0][..., kept]
    values, _ = filled(truth, np.s_[..., [0, 4, 8]], Axis("time", tuple(map(float, kept))))
    assert np.isfinite(values).all()
    assert psnr(truth[..., 4], values[..., 4]) > 35


@pytest.mark.parametrize("lost", [[5], [1, 3, 5, 7, 9, 11]])
def test_a_lost_frame_at_a_cut_shows_one_scene(lost):
    values, _ = filled(CUT, np.s_[..., lost])
    assert psnr(CUT[..., 4], values[..., 5]) > 35
    assert psnr(CUT[..., 4], (CUT[..., 4] + CUT[..., 6]) / 2) < 25


def test_a_block_beside_a_cut_comes_from_its_own_scene():
    lost = blocks(CUT.shape)
    lost[16:32, 16:32, :, 5:7] = True
    values, _ = filled(CUT, lost)
    assert psnr(CUT[16:32, 16:32, :, 5:7], values[16:32, 16:32, :, 5:7]) > 30


def test_threads_do_not_change_the_result():
    assert np.array_equal(*(filled(TRUTH, LOSSES["blocks"], count=count)[0] for count in (1, 3)))


def test_what_does_not_move_is_not_filled_along_a_flow():
    days = Axis("time", tuple(np.arange(11.0)), DATE_UNITS)
    assert "optical flow" not in filled(TRUTH, LOSSES["frames"], days)[1]
    fading = TRUTH[..., :1] * np.linspace(1, 0.5, 11, dtype=np.float32)
    assert "optical flow, on all samples" not in filled(fading, LOSSES["frames"])[1]


def test_fast_uneven_motion_is_not_blended_with_a_still_interpolation():
    still = pan(side=96, frames=1, speed=0)[..., 0]
    truth, lost = np.stack([np.roll(still, round(10 * np.sin(k / 2.5)), 1) for k in range(15)], 3), np.s_[..., 1::2]
    assert psnr(truth[lost], filled(truth, lost)[0][lost]) > 27.5
