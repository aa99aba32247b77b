import re
import sys

import numpy as np
import pytest

from fctn_cli.jobs.batch.shards import Shard, choose_shard


def test_a_job_equals_the_single_command(tmp_path, cube, config, fctn):
    single = tmp_path / "single.npy"
    assert fctn("complete", cube(), "--sr", 0.5, "--seed", 3, "--effort", "fast", "-o", single).code == 0
    assert fctn("batch", config(sr=0.5, seed=3), "--quiet") == (0, "", "")
    (result,) = (tmp_path / "out").glob("*.npy")
    np.testing.assert_array_equal(np.load(result), np.load(single))


def test_a_dry_run_lists_the_jobs_and_writes_nothing(tmp_path, cube, config, fctn):
    cube()
    ran = fctn("batch", config(sr=[0.3, 0.5]), "--dry-run")
    assert [line.split()[0] for line in ran.out.splitlines()] == ["run", "run"]
    assert not (tmp_path / "out").exists()
    fctn("batch", config(sr=0.3))
    ran = fctn("batch", config(sr=[0.3, 0.5]), "--dry-run")
    assert [line.split()[0] for line in ran.out.splitlines()] == ["skip", "run"]


def test_a_failure_does_not_stop_the_rest(tmp_path, cube, config, fctn, reports):
    cube("b.npy")
    (tmp_path / "a.npy").write_bytes(b"\x93NUMPY cut short")
    ran = fctn("batch", config(input=["a.npy", "gone.npy", "b.npy"], sr=0.5), "--quiet")
    assert (ran.code, len(reports())) == (1, 1)
    assert "damaged" in ran.err
    assert "gone.npy does not exist" in ran.err
    assert "1 done, 0 skipped, 2 failed" in ran.err


@pytest.mark.parametrize("change", ["input", "mask", "setting", "flag", "*.npy", "*.png", "*.json", "*.outliers.h5"])
def test_a_rerun_skips_until_something_changes(tmp_path, cube, config, fctn, change):
    cube()
    mask = np.random.default_rng(0).random((16, 16, 4))
    np.save(tmp_path / "mask.npy", mask < 0.6)
    keys = {"command": "robust", "mask": "mask.npy", "save-outliers": True}
    path = config(**keys)
    assert "1 done" in fctn("batch", path).err
    files = {file: file.stat().st_mtime_ns for file in (tmp_path / "out").iterdir()}
    assert "1 skipped" in fctn("batch", path, "--threads", 1).err
    assert files == {file: file.stat().st_mtime_ns for file in (tmp_path / "out").iterdir()}

    if change == "input":
        cube(seed=1)
    elif change == "mask":
        np.save(tmp_path / "mask.npy", mask < 0.7)
    elif change == "setting":
        config(**keys, seed=1)
    elif change != "flag":
        next((tmp_path / "out").glob(change)).unlink()
    assert "1 done" in fctn("batch", path, *["--overwrite"] * (change == "flag")).err
    assert set((tmp_path / "out").iterdir()) == set(files)


def test_another_configs_result_is_not_replaced_unasked(cube, config, fctn):
    cube()
    fctn("batch", config(sr=0.5))
    other = config(name="other.toml", sr=0.5, seed=1)
    ran = fctn("batch", other)
    assert ran.code == 1
    assert "made by jobs.toml" in ran.err
    assert fctn("batch", other, "--overwrite").code == 0


@pytest.mark.parametrize(("pattern", "output"), [("*", "."), ("*", "out"), ("**/*", "out"), ("**/*.npy", ".")])
def test_results_never_become_inputs(tmp_path, cube, config, fctn, pattern, output):
    cube("data/cube.npy" if "/" in pattern else "cube.npy")
    path = config(input=pattern, output=output, sr=0.5, save_measurement="measured.npy")
    assert fctn("batch", path).code == fctn("summary", tmp_path / output).code == 0
    assert "0 done, 1 skipped, 0 failed" in fctn("batch", path).err


def test_one_batch_can_expand_what_another_compressed(tmp_path, cube, config, fctn):
    original = np.load(cube()).astype(float)
    assert fctn("batch", config(command="compress", effort=None, tol=0.01)).code == 0
    path = config(name="back.toml", command="expand", effort=None, input="out/*.h5", output="back", format="npy")
    assert fctn("batch", path).code == 0
    (result,) = (tmp_path / "back").glob("*.npy")
    assert np.linalg.norm(np.load(result) - original) <= 0.01 * np.linalg.norm(original)
    assert "1 skipped" in fctn("batch", path).err


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can reset a process's peak")
def test_each_report_has_its_own_peak_and_dask_is_not_imported(cube, config, start, reports):
    cube("a.npy", (96, 96, 40)), cube("b.npy")
    script = "import sys; from fctn_cli.cli import run; sys.exit(run(sys.argv[1:]) or 'dask' in sys.modules)"
    assert start("-c", script, "batch", config(input="*.npy", sr=0.5)).wait() == 0
    large, small = (report["peak_memory_bytes"] for report in reports().values())
    assert small < large - (5 << 20)


def test_four_shards_at_once_do_every_job_exactly_once(cube, config, start, reports):
    cube("a.npy"), cube("b.npy")
    path = config(input="*.npy", output=".", sr=[0.3, 0.4, 0.5, 0.6, 0.7])
    array = {"SLURM_ARRAY_TASK_MIN": "0", "SLURM_ARRAY_TASK_MAX": "3", "SLURM_ARRAY_TASK_COUNT": "4"}
    shards = [start("-m", "fctn_cli", "batch", path, SLURM_ARRAY_TASK_ID=str(task), **array) for task in range(4)]
    logs = "".join(shard.communicate()[1] for shard in shards)
    assert [shard.returncode for shard in shards] == [0] * 4, logs
    assert "Skipped" not in logs
    assert sorted(re.findall(r"Wrote (\S+):", logs)) == [name.removesuffix(".json") for name in reports(".")]
    assert len(reports(".")) == 10


def in_array(monkeypatch, **variables):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))


@pytest.mark.parametrize("tasks", [range(4), range(1, 5), range(2, 12, 3), range(7, 8)])
def test_an_array_covers_every_shard(monkeypatch, tasks):
    for number, task in enumerate(tasks, 1):
        in_array(monkeypatch, ID=task, MIN=tasks[0], MAX=tasks[-1], STEP=tasks.step, COUNT=len(tasks))
        assert choose_shard(None) == Shard(number, len(tasks))


def test_failed_tasks_that_are_submitted_again_share_what_is_left(cube, config, fctn, start, reports, monkeypatch):
    """SLURM gives a step of 1 for a list of tasks, such as --array=2,4."""
    cube()
    path = config(sr=[0.3, 0.4, 0.5, 0.6])
    fctn("batch", path, "--shard", "1/4"), fctn("batch", path, "--shard", "3/4")
    in_array(monkeypatch, MIN=2, MAX=4, STEP=1, COUNT=2)
    tasks = [start("-m", "fctn_cli", "batch", path, SLURM_ARRAY_TASK_ID=task) for task in "24"]
    logs = "".join(task.communicate()[1] for task in tasks)
    assert [task.returncode for task in tasks] == [0, 0], logs
    assert sorted(re.findall(r"Wrote \S+_sr([\d.]+)_", logs)) == ["0.4", "0.6"] and len(reports()) == 4
    assert choose_shard("2/3") == Shard(2, 3)


@pytest.mark.parametrize(
    ("variables", "shard"),
    [
        ("SGE_TASK_ID=5 SGE_TASK_FIRST=3 SGE_TASK_LAST=10 SGE_TASK_STEPSIZE=2", Shard(2, 4)),
        ("SGE_TASK_ID=undefined SGE_TASK_FIRST=undefined", Shard()),
        ("LSB_JOBINDEX=2 LSB_JOBINDEX_END=4 LSB_JOBINDEX_STEP=1", Shard(2, 4)),
        ("LSB_JOBINDEX=0 LSB_JOBINDEX_END=0", Shard()),
        ("LSB_JOBINDEX=4 LSB_JOBINDEX_END=8 LSB_JOBINDEX_STEP=2", None),
        ("LSB_JOBINDEX=2", None),
        ("PBS_ARRAY_INDEX=0", None),
        ("PBS_ARRAYID=2", None),
    ],
)
def test_other_schedulers_tell_the_shard_or_it_is_asked_for(cube, config, fctn, monkeypatch, variables, shard):
    for variable in variables.split():
        monkeypatch.setenv(*variable.split("="))
    cube()
    path = config(sr=[0.1, 0.2, 0.3, 0.4])
    ran = fctn("batch", path, "--dry-run")
    if shard is None:
        assert ran.code == 2 and "--shard I/N" in ran.err
    else:
        assert [float(rate) for rate in re.findall(r"_sr([\d.]+)_", ran.out)] == shard.share([0.1, 0.2, 0.3, 0.4])
        assert ("where an array begins" in ran.err) == variables.startswith("LSB_JOBINDEX=2")
    assert fctn("batch", path, "--dry-run", "--shard", "1/1").out.count("\n") == 4


@pytest.mark.parametrize("text", ["0/4", "5/4", "1/0", "2", "a/b", ""])
def test_a_shard_out_of_range_is_refused(config, refused, text):
    assert "from 1 to N" in refused("batch", config(), "--shard", text)


def test_a_job_with_a_file_of_noise_levels_is_done_once_until_that_changes(tmp_path, cube, config, fctn):
    np.save(tmp_path / "level.npy", np.full(np.load(cube()).shape, 0.05))
    jobs = config(command="robust", input="cube.npy", noise_level="level.npy", effort="fast")
    assert "1 done" in fctn("batch", jobs).err
    assert "1 skipped" in fctn("batch", jobs).err
    np.save(tmp_path / "level.npy", 2 * np.load(tmp_path / "level.npy"))
    assert "1 done" in fctn("batch", jobs).err
