"""Blocks, checkpoints and the ways in which a cluster ends a job."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from fctn_cli.jobs.single import checkpoint
from fctn_cli.jobs.single.plan import make_plan
from fctn_cli.jobs.single.run import run_job
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.recovery.blocks import Mosaic, plan_blocks, working_bytes
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.problem import Method
from tests.scenes import psnr, sampled, scene

FCTN = [sys.executable, "-m", "fctn_cli"]
IN_BLOCKS = "complete big.npy --effort fast --max-memory 160M"


@pytest.fixture
def big(fctn):
    truth = scene((220, 240, 12))
    np.save("big.npy", sampled(truth, 0.1))
    return truth


@pytest.mark.parametrize("shape", [(300, 500), (100, 90, 40), (50, 50, 30, 200), (720, 1280, 3, 50)])
def test_blocks_fit_the_budget_and_blend_to_one(shape):
    budget = np.prod(shape) * 8
    tiling = plan_blocks(shape, Likelihood(), Method(), budget)
    assert working_bytes(tiling.tile_shape, Likelihood(), Method()) <= budget
    cover = np.zeros((*shape[:2], 1, shape[-1]) if len(shape) == 4 else shape)
    for index, region in enumerate(tiling.regions):
        if len(shape) < 4 or not region[2].start:
            window = tiling.window(index)
            cover[region] += window[:, :, :1] if len(shape) == 4 else window
    np.testing.assert_allclose(cover, 1, atol=1e-5)


def test_a_mosaic_of_agreeing_blocks_is_exact():
    data = scene((100, 90, 5))
    tiling = plan_blocks(data.shape, Likelihood(), Method(), 2e6)
    mosaic = Mosaic(tiling, lambda index, region: data[tiling.regions[index]][region], data.dtype)
    assert len(tiling.regions) > 3
    assert np.array_equal(mosaic[np.s_[13:77, 5:90]], data[13:77, 5:90])


def test_blocks_lose_little_and_leave_no_seam(fctn, big, read):
    fctn(f"{IN_BLOCKS} -o blocks.npy")
    fctn("complete big.npy --effort fast -o whole.npy")
    blocks, whole, observed = np.load("blocks.npy"), np.load("whole.npy"), np.load("big.npy")
    assert read("blocks.npy.json")["blocks"] >= 6
    assert np.array_equal(blocks[np.isfinite(observed)], observed[np.isfinite(observed)])
    assert psnr(big, blocks) > psnr(big, whole) - 0.2
    for others in ((0, 2), (1, 2)):
        assert np.max(np.mean((blocks - big) ** 2, others) / np.mean((whole - big) ** 2, others)) < 1.6


def test_small_blocks_of_many_bands_share_what_they_learn(fctn):
    rng = np.random.default_rng(0)
    truth = scene((90, 90, 3)) @ rng.random((3, 120), np.float32)
    np.save("bands.npy", sampled(truth, 0.02))
    fctn("complete bands.npy --effort fast --max-memory 170M -o blocks.npy")
    fctn("complete bands.npy --effort fast -o whole.npy")
    assert psnr(truth, np.load("blocks.npy")) > psnr(truth, np.load("whole.npy")) - 0.2


@pytest.mark.parametrize(("command", "shape"), [("robust", (64, 64, 100)), ("complete", (56, 56, 36, 10))])
def test_blocks_share_a_basis_under_outliers_and_where_bands_are_cut(fctn, read, monkeypatch, command, shape):
    rng = np.random.default_rng(0)
    truth = (scene((*shape[:2], 3)) @ rng.random((3, np.prod(shape[2:])), np.float32)).reshape(shape)
    struck = rng.random(shape) < 0.1 * (command == "robust")
    noisy = np.where(struck, rng.random(shape), truth + 0.02 * rng.standard_normal(shape))
    np.save("bands.npy", sampled(noisy.astype(np.float32), 0.03))
    line = f"{command} bands.npy --effort fast --max-memory 170M -o"
    fctn(f"{line} together.npy")
    monkeypatch.setattr("fctn_cli.recovery.blocks.GUIDED_RATE", 0)
    fctn(f"{line} alone.npy")
    assert "shared basis" in [stage["name"] for stage in read("together.npy.json")["stages"]]
    assert psnr(truth, np.load("together.npy")) > psnr(truth, np.load("alone.npy")) + 0.3


@pytest.mark.parametrize(("memory", "has_groups"), [("256M", False), ("400M", True)])
def test_groups_run_only_where_their_libraries_fit(fctn, read, memory, has_groups):
    np.save("photo.npy", sampled(scene((40, 44, 3)), 0.3))
    said = fctn(f"complete photo.npy --effort best --max-memory {memory} -o out.npy").err
    assert ("groups" in [stage["name"] for stage in read("out.npy.json")["stages"]]) == has_groups
    assert ("they need more memory" in said) != has_groups


def test_tight_memory_is_set_aside_for_compiled_code_only_where_there_are_gaps():
    settings = Settings.parse(command="complete", input="cube", max_memory="256M")
    scattered = sampled(scene((120, 120, 40)), 0.5)
    cloudy = scattered.copy()
    cloudy[30:70, 20:80, 7] = np.nan
    assert len(make_plan(scattered, settings, 0).tiling.regions) == 1
    assert len(make_plan(cloudy, settings, 0).tiling.regions) > 1


def test_a_block_without_samples_is_filled_and_reported(fctn, big, read):
    data = np.load("big.npy")
    data[:150, :150] = np.nan
    np.save("big.npy", data)
    assert "without any sample" in fctn(f"{IN_BLOCKS} -o out.npy").err
    assert np.isfinite(np.load("out.npy")).all()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_killed_run_resumes_to_the_same_result(fctn, big, number):
    fctn(f"{IN_BLOCKS} -o unbroken.npy")
    with subprocess.Popen([*FCTN, *IN_BLOCKS.split(), "-o", "out.npy"], stderr=subprocess.PIPE, text=True) as process:
        while not Path("out.npy.checkpoint/block 0.values.npy").exists() and process.poll() is None:
            time.sleep(0.002)
        process.send_signal(number)
        message = process.communicate()[1]
    assert not Path("out.npy").exists()
    if number != signal.SIGKILL:
        assert process.returncode == 1 and "again to resume" in message and "Traceback" not in message
    assert "Resuming" in fctn(f"{IN_BLOCKS} -o out.npy --threads 1").err
    assert np.array_equal(np.load("out.npy"), np.load("unbroken.npy"))
    assert not Path("out.npy.checkpoint").exists()


def test_a_signal_that_lands_in_a_callback_from_c_still_stops_the_run():
    code = (
        "import ctypes, signal, time; from fctn_cli.cli.process import stop_on_termination; stop_on_termination()\n"
        "ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGTERM))(); time.sleep(20)"
    )
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert process.returncode == 1 and "Stopped: SIGTERM" in process.stderr and "ignored" not in process.stderr


def interrupt(options, at):
    """Stop a job in the second half of the stage `at`. Return the stages that it began."""
    stages = []

    def progress(stage, done):
        stages.append(stage)
        if stage == at and done > 0.5:
            raise KeyboardInterrupt

    try:
        run_job(Settings.parse(input="scan.h5", **options), progress)
    except KeyboardInterrupt:
        return stages
    assert at is None
    return stages


@pytest.mark.parametrize(
    ("options", "at"),
    [
        ({"command": "complete", "sr": 0.2, "preset": "paper", "solver": "fixed-accuracy"}, "paper"),
        ({"command": "robust", "nr": 0.2, "solver": "exact"}, "admm"),
        ({"command": "complete", "mask": "cloud.npy", "solver": "exact"}, "admm"),
    ],
)
def test_work_within_a_block_resumes_too(fctn, read, monkeypatch, options, at):
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "SECONDS_PER_BYTE", 0)
    np.save("cloud.npy", np.pad(np.zeros((10, 10, 2)), ((5, 15), (8, 16), (2, 2)), constant_values=1))
    unbroken = interrupt({**options, "output": "unbroken.h5"}, None)
    interrupt({**options, "output": "out.h5"}, at)
    resumed = interrupt({**options, "output": "out.h5"}, None)
    assert len(resumed) < 0.6 * len(unbroken)
    assert np.array_equal(read("out.h5"), read("unbroken.h5"))


def test_a_checkpoint_of_other_settings_is_not_used(fctn, read, monkeypatch):
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    interrupt({"command": "complete", "sr": 0.2, "preset": "paper", "output": "out.h5"}, "paper")
    assert "afresh" in fctn("complete scan.h5 --sr 0.3 --preset paper -o out.h5").err
    fctn("complete scan.h5 --sr 0.3 --preset paper -o clean.h5")
    assert np.array_equal(read("out.h5"), read("clean.h5"))


@pytest.mark.parametrize("line", ["complete big.npy --effort fast", IN_BLOCKS, "compress big.npy --psnr 70"])
def test_a_full_disk_leaves_earlier_outputs_whole(fctn, big, line):
    shutil.copy("scan.h5", "out.h5")

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    command = [*FCTN, *line.split(), "-o", "out.h5", "--overwrite", "-q"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit_file_size)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "disk is full" in done.stderr
    assert Path("out.h5").read_bytes() == Path("scan.h5").read_bytes()
    assert not [name for name in os.listdir() if name.endswith(".part")]


def test_many_jobs_read_one_hdf5_file_at_once(fctn):
    lines = (f"complete scan.h5 --effort fast -q --sr 0.{k}" for k in range(2, 6))
    processes = [subprocess.Popen([*FCTN, *line.split()]) for line in lines]
    assert [process.wait() for process in processes] == [0] * 4
