"""What users stored with fctn 0.1.0 still works. That version wrote released/ from scan.npy.

Only second.npy.checkpoint, of format version 2, is from fctn 0.2.0.
"""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.scenes import psnr

RELEASED = Path(__file__).parent / "released"
WRITTEN_NS = 1_700_000_000 * 10**9  # the time of scan.npy, which fingerprints hold and git does not


@pytest.fixture(autouse=True)
def released(fctn):
    shutil.copytree(RELEASED, ".", dirs_exist_ok=True)
    os.utime("scan.npy", ns=(WRITTEN_NS, WRITTEN_NS))


@pytest.mark.parametrize(
    "line", ["complete --max-memory 144.9M", "complete --max-memory 2G", "robust --nr 0.1 --max-memory 145.1M"]
)
def test_a_checkpoint_resumes_with_its_finished_blocks(fctn, read, line):
    output = f"{line.split()[0]}.npy"
    block = Path(f"{output}.checkpoint/block 0.values.npy")
    np.save(block, np.full_like(np.load(block), 7))  # no solver would come to this
    np.savez(f"{output}.checkpoint/block 2.spectrum.npz", unknown=np.zeros(3))
    assert "Resuming" in fctn(f"{line} scan.npy --sr 0.5 --effort fast -o {output}").err
    result, truth = np.load(output), np.load("scan.npy")
    assert (result[:17, :17] == 7).all()
    assert psnr(truth[33:] / 255, result[33:] / 255) > 35
    assert read(f"{output}.json")["blocks"] == 4
    assert not block.parent.exists()


def test_a_checkpoint_of_version_2_resumes_with_its_finished_blocks(fctn, read):
    first = {name: np.load(f"second.npy.checkpoint/block 0.{name}.npy")[:17, :17] for name in ("values", "error")}
    np.savez("second.npy.checkpoint/block 2.2.spectrum.npz", unknown=np.zeros(3))
    line = "robust scan.npy --sr 0.5 --nr 0.1 --effort fast --save-error error.npy -o second.npy"
    assert "Resuming" in fctn(line).err
    assert np.array_equal(np.load("second.npy")[:17, :17], first["values"].round().clip(0, 255))
    assert np.array_equal(np.load("error.npy")[:17, :17], first["error"])
    assert psnr(np.load("scan.npy") / 255, np.load("second.npy") / 255) > 35
    assert read("second.npy.json")["blocks"] == 4


def test_a_batchs_results_are_skipped_and_summarized(fctn):
    assert "0 done, 2 skipped, 0 failed" in fctn("batch jobs.toml").err
    assert "47.04" in fctn("summary results").out


def test_a_config_runs_to_the_same_names_and_fingerprints(fctn, read):
    shutil.move("results", "earlier")
    fctn("batch jobs.toml --threads 1")
    assert sorted(os.listdir("results")) == sorted(os.listdir("earlier"))
    for name in (path.name for path in Path("earlier").glob("*.json")):
        before, now = read(f"earlier/{name}"), read(f"results/{name}")
        assert now["fingerprint"] == before["fingerprint"]
        del before["settings"]["output"]  # an absolute path
        assert now.keys() >= before.keys() and now["settings"].items() >= before["settings"].items()
        assert now["mpsnr"] > 35


def test_an_archive_expands_to_the_same_values(fctn):
    fctn("expand scan.fctn.h5")
    assert np.array_equal(np.load("scan_expand.npy"), np.load("expanded.npy"))


def test_a_default_name_lists_its_settings_in_the_same_order(fctn):
    fctn("robust scan.npy --effort fast --outliers tube --seed 2 --nr 0.1 --sr 0.5 --missing 0 --axes YXC")
    assert Path("scan_robust_axes-YXC_missing0_sr0.5_nr0.1_seed2_outliers-tube_effort-fast.npy").exists()
