import csv
import json

import pytest
from PIL import Image

from fctn_cli.jobs.reports.summary import gather
from fctn_cli.jobs.reports.summary_plot import curves, swept


@pytest.fixture
def report(tmp_path):
    def write(input="cube.h5", mpsnr=30.0, seconds=1.0, warnings=(), **settings):
        fields = {"command": "complete", "input": input, "fingerprint": "0", "mpsnr": mpsnr, "settings": settings}
        fields |= {"seconds": seconds, "warnings": warnings}
        (tmp_path / f"job{len(list(tmp_path.iterdir()))}.json").write_text(json.dumps(fields))

    return write


def read_csv(folder):
    with (folder / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_batch_is_summarized(tmp_path, cube, config, fctn, reports):
    cube()
    fctn("batch", config(sr=[0.6, 0.3]))
    ran = fctn("summary", tmp_path)
    assert ran.code == 0
    expected = sorted((each["settings"]["sr"], each["mpsnr"]) for each in reports().values())
    assert [(float(row["sr"]), float(row["mpsnr"])) for row in read_csv(tmp_path)] == expected
    assert all(f"{score:.2f}" in ran.out for _, score in expected)
    with Image.open(tmp_path / "summary.png") as picture:
        assert picture.width > 400


def test_names_stay_text(tmp_path, fctn, report):
    guarded = ["=1+1", "@SUM(A1)", "-2", "+x", "007", "2024-01-02", "1e5", "MARCH1", "12:30", "TRUE"]
    plain = ["données 数据.h5", "[bold]x[red].h5", r"$\bad{$.h5", "_a :smile:", 'a,"b".h5', "007.h5"]
    for name in guarded + plain:
        report(name, sr=0.1)
    ran = fctn("summary", tmp_path)
    assert ran.code == 0, ran.err
    assert all(name in ran.out for name in guarded + plain)
    assert {row["input"] for row in read_csv(tmp_path)} == {*plain, *(f"'{name}" for name in guarded)}
    assert (tmp_path / "summary.csv").read_bytes().startswith(b"\xef\xbb\xbf")


def test_a_curve_is_the_mean_over_seeds(tmp_path, report):
    for solver, sr, seed, mpsnr in [("exact", 0.5, 0, 30), ("exact", 0.5, 1, 32), ("auto", 0.25, 0, 20)]:
        report(mpsnr=mpsnr, solver=solver, sr=sr, seed=seed)
    assert curves(gather(tmp_path)) == {"solver exact": {50: 31}, "solver auto": {25: 20}}


def test_each_swept_number_gets_an_axis_and_so_does_time(tmp_path, report):
    for nr, delta in [(0.1, 0.2), (0.1, 0.4), (0.3, 0.2), (0.3, 0.4)]:
        report(mpsnr=40 - 10 * nr - 20 * delta, seconds=10 * delta, sr=0.5, nr=nr, delta=delta)
    rows = gather(tmp_path)
    assert swept(rows) == ["nr", "delta"]
    assert curves(rows, "delta") == {"nr 0.1": {0.2: 35, 0.4: 31}, "nr 0.3": {0.2: 33, 0.4: 29}}
    assert curves(rows, "nr", "seconds") == {"delta 0.2": {0.1: 2, 0.3: 2}, "delta 0.4": {0.1: 4, 0.3: 4}}


def test_a_swept_name_is_the_axis_when_no_number_is(tmp_path, fctn, report):
    for penalty, mpsnr in {None: 30, "l1": 28, "mcp": 31}.items():
        report(mpsnr=mpsnr, sr=0.1, penalty=penalty)
    assert curves(gather(tmp_path)) == {"defaults": {"default": 30, "l1": 28, "mcp": 31}}
    assert fctn("summary", tmp_path).code == 0


def test_jobs_with_warnings_are_shown(tmp_path, fctn, report):
    report("sound.h5")
    report("doubted.h5", warnings=["-9999 may mean missing.", "[red]Too few\x1b samples."])
    lines = fctn("summary", tmp_path).out.splitlines()
    assert [line.split()[0] for line in lines if line.rstrip().endswith("yes")] == ["doubted.h5"]
    assert lines[-2:] == ["Warning for job1: -9999 may mean missing.", "Warning for job1: [red]Too few? samples."]
    assert [row["warnings"][:6] for row in read_csv(tmp_path)] == ["'-9999", ""]


def test_fixed_rank_and_fixed_accuracy_are_two_curves():
    rows = [
        {"command": "compress", "rank": "4×4×2", "tol": None, "ratio": 9, "mpsnr": 30},
        {"command": "compress", "rank": None, "tol": 0.1, "ratio": 7, "mpsnr": 35},
    ]
    assert curves(rows) == {"by rank": {9: 30}, "by tol": {7: 35}}


def test_foreign_and_broken_files_are_skipped_with_a_notice(tmp_path, fctn, report):
    report(mpsnr=None)
    report(mpsnr="high")
    for name, data in {"cut": b'{"command": "comp', "list": b"[1]", "other": b'{"a": 1}', "bytes": b"\xff\x00"}.items():
        (tmp_path / f"{name}.json").write_bytes(data)
    ran = fctn("summary", tmp_path)
    assert (ran.code, ran.err.count("Skipping"), len(read_csv(tmp_path))) == (0, 5, 1)
    assert "no plot" in ran.err


def test_a_stores_own_files_are_neither_inputs_nor_reports(tmp_path, cube, config, fctn):
    pytest.importorskip("zarr")
    (tmp_path / "data").mkdir()
    fctn("complete", cube(), "--no-preview", "-o", tmp_path / "data/a.zarr", "--report", tmp_path / "a.json")
    assert "1 done, 0 skipped, 0 failed" in fctn("batch", config(input="data/**/*", sr=0.5)).err
    assert len(list(tmp_path.glob("out/a_complete_*.zarr"))) == 1
    assert "Skipping" not in fctn("summary", tmp_path).err


def test_bad_places_are_refused(tmp_path, refused, report):
    assert "no reports" in refused("summary", tmp_path)
    assert "not a folder" in refused("summary", tmp_path / "gone")
    report(sr=0.1)
    assert "--plot" in refused("summary", tmp_path, "--plot", tmp_path / "gone/plot.png")
    assert "--csv" in refused("summary", tmp_path, "--csv", tmp_path / "job0.json")
    assert not (tmp_path / "summary.csv").exists()


def test_a_home_that_cannot_be_written_goes_unremarked(tmp_path, report, start):
    report(sr=0.1)
    home = str(tmp_path / "job0.json")  # not even root can make a folder in a file
    places = {"HOME": home, "XDG_CONFIG_HOME": home, "XDG_CACHE_HOME": home, "MPLCONFIGDIR": ""}
    (line,) = start("-m", "fctn_cli", "summary", tmp_path, **places).communicate()[1].splitlines()
    assert line.startswith("Wrote")
    assert (tmp_path / "summary.png").exists()
