import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import fctn_cli
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.options import FLAGS
from fctn_cli.recovery.problem import EFFORTS
from fctn_cli.tensor.penalties import PENALTIES
from fctn_cli.tensor.sketches import SKETCHES
from tests.scenes import psnr, sampled, scene


def test_a_simulation_writes_result_report_and_preview(fctn, read):
    finished = fctn("complete scan.h5 --sr 0.3")
    name = "scan_complete_sr0.3.h5"
    assert sorted(os.listdir()) == ["scan.h5", name, f"{name}.json", f"{name}.png"]
    assert finished.out == ""
    assert "70% of the entries are missing" in finished.err
    truth, result, report = read("scan.h5"), read(name), read(f"{name}.json")
    with h5py.File(name) as file:
        assert (file["run/counts"].attrs["units"], file["run/counts"].dtype) == ("photons", np.uint16)
    scores = [peak_signal_noise_ratio(truth[..., k], result[..., k], data_range=4000) for k in range(6)]
    assert report["mpsnr"] == pytest.approx(np.mean(scores), abs=0.01)
    assert report["mpsnr"] > 40 and report["mssim"] > 0.98 and report["mrse"] < 0.02
    error = np.sqrt(np.mean((truth - result.astype(float)) ** 2) / 0.7)
    assert error / 2 < report["held_out_error"] < 2 * error
    assert report["history"][0]["held_out_error"] > report["held_out_error"]
    assert (report["settings"]["sr"], report["seed"], report["versions"]["numpy"]) == (0.3, 0, np.__version__)
    assert report["seconds"] > 0 and report["peak_memory_bytes"] > 10**7
    assert np.asarray(Image.open(f"{name}.png")).std() > 20


def test_default_names_never_collide(fctn):
    for flags in ("--sr 0.3", "--sr 0.31", "--sr 0.3 --seed 1", "--sr 0.3 --penalty mcp"):
        fctn(f"complete scan.h5 --effort fast {flags}")
    assert len(list(Path().glob("scan_complete*.h5"))) == 4


def test_real_holes_by_mask_match_the_python_function(fctn, read):
    seen = np.random.default_rng(0).random((30, 34, 6)) < 0.4
    np.save("lost.npy", ~seen)
    fctn("complete scan.h5 --mask lost.npy --mask-marks missing --reference scan.h5 -o out.h5 -q --report r.json")
    assert np.array_equal(read("out.h5"), fctn_cli.complete(read("scan.h5"), mask=seen))
    assert read("r.json")["mpsnr"] > 40


def test_land_may_stay_missing(fctn):
    data = sampled(scene((30, 34, 6)), 0.8)
    data[:8, :9] = np.nan
    np.save("sea.npy", data)
    fctn("complete sea.npy -o all.npy --effort fast")
    fctn("complete sea.npy -o sea_only.npy --effort fast --leave-unobserved")
    assert np.isfinite(np.load("all.npy")).all()
    assert np.array_equal(np.isnan(np.load("sea_only.npy")).any(2), np.isnan(data).all(2))


def test_any_format_to_any_other_under_an_awkward_name(fctn):
    picture = (255 * scene((30, 34, 3))).astype(np.uint8)
    Image.fromarray(picture).save("Föto [1].PNG")
    fctn("complete --sr 0.5 --effort fast -o out.tif", "Föto [1].PNG")
    assert psnr(picture / 255, tifffile.imread("out.tif") / 255) > 35


def test_robust_saves_the_outliers_it_found(fctn, read):
    fctn("robust scan.h5 --nr 0.1 -o out.h5 --save-outliers found.h5 --save-measurement seen.h5 --effort fast")
    struck = np.abs(read("seen.h5") - read("scan.h5")) > 400
    assert read("found.h5")[struck].mean() > 0.99
    assert read("out.h5.json")["outlier_share"] == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("quantizer", ["--delta 0.2", "--one-bit"])
def test_a_saved_measurement_restores_like_the_simulation(fctn, read, quantizer):
    fctn(f"quantize scan.h5 --sr 0.8 {quantizer} -o a.h5 --save-measurement seen.h5")
    fctn("quantize seen.h5 --reference scan.h5 -o b.h5")
    simulated, measured = read("a.h5.json"), read("b.h5.json")
    assert measured["step"] == pytest.approx(simulated["step"])
    assert measured["mpsnr"] == pytest.approx(simulated["mpsnr"], abs=0.1)


def test_a_one_bit_picture_gets_a_format_that_holds_the_result(fctn):
    truth = scene((60, 64))
    Image.fromarray((truth > np.random.default_rng(0).random(truth.shape)).astype(np.uint8)).save("bits.png")
    fctn("quantize bits.png")
    with h5py.File("bits_quantize.h5") as file:
        assert psnr(truth, file["data"][()]) > 18


@pytest.mark.parametrize("command", ["complete --sr 0.4", "robust --nr 0.1", "quantize --delta 0.1 --nr 0.1 --robust"])
@pytest.mark.parametrize(
    "method", ["--preset paper", "--solver fixed-rank", "--solver fixed-accuracy --sketch uniform"]
)
def test_every_model_takes_every_solver(fctn, read, command, method):
    fctn(f"{command} scan.h5 {method} -o out.h5 --effort fast")
    report = read("out.h5.json")
    assert report["mpsnr"] > 27
    assert report["method"]["admm"]["solver"] == method.split()[1].replace("paper", "exact")


@pytest.mark.parametrize("target", ["--psnr 45", "--tol 0.003"])
def test_compress_keeps_its_guarantee_through_expand(fctn, read, target):
    fctn(f"compress scan.h5 {target} -o small.h5")
    fctn("expand small.h5 -o back.h5")
    truth, back, report = read("scan.h5").astype(float), read("back.h5"), read("small.h5.json")
    error = np.linalg.norm(truth - back) / np.linalg.norm(truth)
    assert back.dtype == np.uint16
    assert error <= 0.003 if "tol" in target else psnr(truth / 4000, back / 4000) >= 45
    assert (report["bytes"], report["relative_error"]) == (os.path.getsize("small.h5"), pytest.approx(error))
    assert np.array_equal(fctn_cli.expand("small.h5"), back)


def test_ranks_are_in_the_files_axis_order_and_are_lowered_with_a_notice(fctn, read):
    np.save("clip.npy", np.moveaxis(scene((30, 34, 6)), 2, 0))
    assert "lower" in fctn("compress clip.npy --axes TYX --rank 9,10,12 -o small.h5").err.lower()
    assert read("small.h5.json")["ranks"] == [6, 10, 12]


@pytest.mark.parametrize("array", [np.zeros((8, 9, 3)), scene((20, 1, 8)), scene((20, 22)), sampled(scene(), 0.9)])
def test_odd_cubes_compress_and_expand(fctn, array):
    np.save("odd.npy", array)
    fctn("compress odd.npy --tol 1e-4 -o small.h5")
    fctn("expand small.h5 -o back.npy")
    np.testing.assert_allclose(np.load("back.npy"), array, atol=1e-3)


def test_info(fctn, read):
    facts, values = json.loads(fctn("info scan.h5 --json --missing 0").out), read("scan.h5")
    assert (facts["shape"], facts["dtype"], facts["axes"][:2]) == ([30, 34, 6], "uint16", ["row", "column"])
    assert (facts["missing"], facts["mean"]) == ((values == 0).sum(), pytest.approx(values[values > 0].mean()))
    assert "run/counts" in fctn("info scan.h5").out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("complete scan.h5 --sr 0", "--sr is 0"),
        ("complete scan.h5 --sr 5", "--sr is 5"),
        ("complete scan.h5 --sr nan", "--sr is nan"),
        ("complete scan.h5 --sr much", "--sr"),
        ("complete scan.h5 --sr 1e-9", "leaves no entry"),
        ("complete scan.h5 --rate 1", "No such option"),
        ("complete scan.h5 --solver magic", "fixed-rank"),
        ("complete nothing.h5", "nothing.h5"),
        ("complete void.npy", "no observed entry"),
        ("complete scan.h5 --mask void.npy", "mask"),
        ("complete scan.h5 --reference void.npy", "reference"),
        ("complete scan.h5 -o scan.h5 --overwrite", "never overwritten"),
        ("complete scan.h5 -o small.h5", "--overwrite"),
        ("complete scan.h5 -o out.h5 --report out.h5", "own name"),
        ("complete scan.h5 -o out.png", "cannot hold"),
        ("complete scan.h5 -o no/out.h5", "does not exist"),
        ("complete scan.h5 --max-memory 20M", "--max-memory"),
        ("complete scan.h5 --max-memory 4", "with its unit"),
        ("complete scan.h5 --preset paper --save-error e.h5", "holds none out"),
        ("complete scan.h5 --preset paper --smooth-axes 3", "from 0 to 2"),
        ("complete scan.h5 --preset paper --core-rank 3,3", "3 numbers"),
        ("robust scan.h5 --save-error e.h5 --save-difference e.h5", "own name"),
        ("complete cut.h5", "damaged"),
        ("quantize smooth.npy", "no evenly spaced levels"),
        ("quantize scan.h5 --sr 0.5", "--delta or --one-bit"),
        ("quantize scan.h5 --delta 0.5 --one-bit", "one of them"),
        ("compress scan.h5", "exactly one"),
        ("compress scan.h5 --tol 0.1 --psnr 30", "exactly one"),
        ("compress scan.h5 --rank 3,3", "--rank"),
        ("expand cut.h5 -o out.h5", "damaged"),
        ("expand scan.h5 -o out.h5", "not an fctn archive"),
    ],
)
def test_bad_input_gets_one_line_and_nothing_is_written(fctn, line, words):
    np.save("void.npy", np.full((5, 6), np.nan))
    np.save("smooth.npy", scene())
    Path("small.h5").write_bytes(archive := fctn_cli.compress(scene((8, 8)), tol=0.1))
    Path("cut.h5").write_bytes(archive[:-40])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    message = fctn(line, code=2).err
    assert words in message and message.count("\n") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_flags_settings_and_registries_agree():
    assert set(FLAGS) == set(Settings.model_fields) - {"command", "input"}
    for option, names in {"penalty": PENALTIES, "sketch": SKETCHES, "effort": EFFORTS}.items():
        assert all(name in FLAGS[option].help for name in names)


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [
        ("--help", "numpy pydantic"),
        ("complete scan.h5 --sr 0.5 --effort fast", "numba scipy cv2 matplotlib av tifffile dask rich"),
        ("complete scan.h5 --sr 0.5", "cv2 matplotlib av tifffile dask rich"),
    ],
)
def test_heavy_libraries_load_only_when_used(fctn, line, unwanted):
    code = f"import sys; from fctn_cli.cli import run; assert not run({line.split()}); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not set(unwanted.split()) & set(loaded.splitlines()[-1].split())
