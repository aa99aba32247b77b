"""What a run says of itself, and the further files that show how far to trust it."""

import re

import h5py
import numpy as np
import pytest
from PIL import Image

from fctn_cli.jobs.reports.preview import MARGIN, PANEL
from tests.scenes import sampled, scene

PAPER = "--preset paper --max-iterations 3"


def idle(finished):
    return re.findall(r"^(--\S+) had no effect", finished.err, re.M)


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        (f"complete --sr 0.5 {PAPER} --solver exact --sketch uniform --effort best", ["--effort", "--sketch"]),
        (
            f"complete --sr 0.5 {PAPER} --solver fixed-rank --sketch uniform --core-rank 9,9,3 --core-tol 0.1",
            ["--core-tol"],
        ),
        (
            "complete --sr 0.5 --effort fast --seed 1 --alpha 1,1,1 --leave-unobserved",
            ["--leave-unobserved", "--alpha"],
        ),
        ("complete --sr 0.5 --effort fast --mask-marks missing", ["--mask-marks"]),
        ("robust --nr 0.1 --effort fast --outliers tube --outlier-penalty mcp", ["--outlier-penalty"]),
        (f"robust --sigma 0.1 {PAPER} --outlier-penalty mcp --outlier-values uniform", ["--outlier-values"]),
        ("compress --rank 4,4,2 --sketch uniform --block 4 --oversampling 3", ["--block"]),
        ("compress --tol 0.01 --oversampling 3", ["--oversampling"]),
    ],
)
def test_each_flag_without_effect_gets_one_line(fctn, line, flags):
    assert idle(fctn(f"{line} scan.h5 --no-preview")) == flags


@pytest.mark.parametrize("line", ["complete --sr 0.5", "complete --sr 0.5 --preset paper", "compress --psnr 40"])
def test_the_report_lists_the_stages_and_the_closing_line_names_the_method(fctn, read, line):
    closing = fctn(f"{line} scan.h5 -o out.h5 --no-preview").err.splitlines()[-1]
    report = read("out.h5.json")
    assert any(stage["name"] in closing.split("Method: ")[1] for stage in report["stages"])
    assert 0 < sum(stage["seconds"] for stage in report["stages"]) <= report["seconds"] + 0.01
    assert report["warnings"] == [] and not {"notes", "options_read"} & report.keys()


def test_the_papers_axes_are_counted_as_in_the_file(fctn):
    data = sampled(scene((20, 22, 6)), 0.5)
    np.save("last.npy", data)
    np.save("first.npy", np.moveaxis(data, 2, 0))
    flags = f"{PAPER} --solver fixed-rank --no-preview"
    fctn(f"complete last.npy --axes YXT {flags} --smooth-axes 0,2 --core-rank 8,12,3 -o a.npy")
    fctn(f"complete first.npy --axes TYX {flags} --smooth-axes 0,1 --core-rank 3,8,12 -o b.npy")
    fctn(f"complete first.npy --axes TYX {flags} --smooth-axes 0,2 --core-rank 3,8,12 -o c.npy")
    same, other = (np.moveaxis(np.load(name), 0, 2) for name in ("b.npy", "c.npy"))
    assert np.array_equal(same, np.load("a.npy")) and not np.allclose(other, same)


def test_a_repeated_flag_adds_up_is_refused_or_is_pointed_out(fctn, read):
    assert "more than once (a, b)" in fctn("complete scan.h5 --dataset a --dataset b", code=2).err
    assert "--output is given more" in fctn("complete scan.h5 -o a.h5 -o b.h5", code=2).err
    said = fctn("complete scan.h5 --effort best --effort fast --missing 0 --missing -1 -o out.h5 -o out.h5").err
    settings = read("out.h5.json")["settings"]
    assert "The last counts" in said and (settings["effort"], settings["missing"]) == ("fast", [0, -1])


def test_doubts_go_to_the_terminal_the_report_and_the_batch(fctn, read, tmp_path):
    np.save("in.npy", np.where(np.isnan(sampled(scene((30, 34, 6)), 0.8)), -9999, 100 * scene((30, 34, 6))))
    said = fctn("complete in.npy -o out.npy").err
    sentinel, nothing = read("out.npy.json")["warnings"]
    assert "--missing=-9999" in sentinel and "nothing to fill" in nothing
    assert sentinel in said and nothing in said and "has 2 warnings" in said
    fctn("complete in.npy -o right.npy --missing -9999 --effort fast")
    assert read("right.npy.json")["warnings"] == []
    (tmp_path / "jobs.toml").write_text('command = "complete"\ninput = "in.npy"')
    for _ in ("done", "skipped"):
        assert "1 of the results came with warnings" in fctn("batch jobs.toml").err
    assert sentinel in fctn("summary results").out


@pytest.mark.parametrize(
    ("rate", "land", "axes", "named"),
    [
        (0.8, 8, "YXT", True),
        (0.2, 14, "YXT", True),
        (0.03, 0, "YXT", False),
        (0.5, 0, "YXT", False),
        (1, 8, "YXC", False),
    ],
)
def test_filling_land_names_the_flag_but_filling_random_samples_does_not(fctn, rate, land, axes, named):
    data = sampled(scene((40, 44, 3)), rate)
    data[:land, :land] = np.nan
    np.save("sea.npy", data)
    assert ("--leave-unobserved" in fctn(f"complete sea.npy --axes {axes} --effort fast --no-preview").err) == named


@pytest.mark.parametrize("memory", ["4G", "146M"])
def test_the_error_map_is_laid_out_like_the_result(fctn, read, memory):
    truth = np.moveaxis(4000 * scene((50, 54, 6)), 2, 0) + np.random.default_rng(1).normal(100, 20, (6, 50, 54))
    seen = np.random.default_rng(0).random(truth.shape) < 0.5
    seen[:, :6, :6] = False
    with h5py.File("in.h5", "w") as file:
        file["run/counts"] = np.where(seen, truth, 0).astype("u2")
        file["run/counts"].attrs["units"] = "photons"
    flags = f"--axes TYX --missing 0 --effort fast --leave-unobserved --max-memory {memory}"
    fctn(f"complete in.h5 {flags} -o out.h5 --save-error error.h5")
    result, error, land = read("out.h5"), read("error.h5"), np.broadcast_to(~seen.any(0), seen.shape)
    assert error.dtype.kind == "f" and np.array_equal(np.isnan(error), land) and (error[seen] == 0).all()
    assert 0.85 < np.mean((np.abs(result - truth) < 1.96 * error)[~seen & ~land]) < 0.995
    with h5py.File("error.h5") as file:
        assert file["run/counts"].attrs["units"] == "photons"
    third = np.asarray(Image.open("out.h5.png"))[:, MARGIN + 2 * (PANEL + MARGIN) :][:, :PANEL]
    assert (np.ptp(third, axis=2) > 100).mean() > 0.1  # a heat map, where the filled values would be grey


def test_the_difference_is_the_input_minus_the_result(fctn, read):
    fctn("robust scan.h5 --sr 0.8 --nr 0.1 --effort fast -o out.h5 --save-difference d.h5 --save-measurement seen.h5")
    difference = read("d.h5")
    np.testing.assert_array_equal(difference, read("seen.h5") - read("out.h5"))
    assert np.nanmin(difference) < -1000 and np.nanmax(difference) > 1000


def test_the_preview_of_robust_shows_the_picture_that_changed(fctn):
    data = scene((40, 40, 6))
    data[::7, ::5, 1] += 3
    np.save("spots.npy", data)
    fctn("robust spots.npy --effort fast -o out.npy")
    red, _, blue = np.asarray(Image.open("out.npy.png"), int)[:, 2 * (PANEL + MARGIN) :][:, : PANEL + MARGIN].T
    assert np.count_nonzero(red > blue + 100) == 6 * 8 * (PANEL // 40) ** 2


@pytest.mark.parametrize("code", ["\x1b[2J", "\x9b2J", "\x07", "\u202e"])
def test_what_a_file_says_cannot_steer_the_terminal(fctn, code):
    with h5py.File("odd.h5", "w") as file:
        file.create_dataset(f"a{code}b", data=scene((12, 14, 3))).attrs["units"] = f"µm\u00a0{code}"
        file["flat"] = np.ones((12, 14))
    runs = [
        fctn("info odd.h5"),
        fctn("info odd.h5 --json"),
        fctn("info odd.h5 --dataset none", code=2),
        fctn("compress odd.h5 --max-error 0.1 -o small.h5"),
        fctn("info small.h5"),
        fctn("complete odd.h5 -o", f"out{code}.npy"),
        fctn("summary ."),
    ]
    assert not any(code[0] in run.out + run.err for run in runs)
    assert "µm\u00a0?" in runs[0].out and "a?" in runs[2].err and "a?" in runs[5].err
