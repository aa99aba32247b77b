"""Two runs with one output, and the ways in which a scheduler ends a run."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fctn_cli.errors import InputError, one_line
from fctn_cli.files import atomic
from fctn_cli.jobs.single.checkpoint import Checkpoint
from fctn_cli.jobs.single.run import run_job
from fctn_cli.jobs.single.settings import Settings
from tests.scenes import sampled, scene

FLAGS = "--axes YXB --effort fast --threads 1 --max-memory 146M"
# The command line, which waits for a line of input once it has saved its first block.
PAUSING = """
import sys
from fctn_cli.cli import main
from fctn_cli.jobs.single.checkpoint import Checkpoint

def put(self, index, block, put=Checkpoint.put):
    put(self, index, block)
    if index == 0:
        print(flush=True)
        sys.stdin.readline()

Checkpoint.put = put
main()
"""


@pytest.fixture
def twins(fctn):
    """Two scans 100 apart, of one name, size and time, as an unpacked archive of subjects holds them."""
    for folder, level in (("one", 0), ("two", 100)):
        Path(folder).mkdir()
        np.save(f"{folder}/scan.npy", sampled(scene((50, 50, 8)), 0.5) + level)
        os.utime(f"{folder}/scan.npy", (0, 0))


@pytest.fixture
def paused(twins):
    """Starts a run in another process, and returns it with one block saved."""
    processes = []

    def start(line, **options):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        processes.append(
            subprocess.Popen([sys.executable, "-c", PAUSING, *line.split()], text=True, **pipes, **options)
        )
        assert processes[-1].stdout.readline(), processes[-1].stderr.read()
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


def is_near(path, level):
    return np.abs(np.load(path) - level).max() < 2


def test_a_second_run_is_refused_by_name(fctn, paused):
    fctn("compress scan.h5 --psnr 30 -o small.h5")
    first = paused(f"complete one/scan.npy -o out.npy --sr 0.9 --save-measurement seen.npy {FLAGS}")
    for line, name in {
        "complete two/scan.npy -o out.npy --overwrite": "out.npy",
        "complete two/scan.npy -o one/../out.npy": "out.npy",
        "complete two/scan.npy -o seen.npy": "seen.npy",
        "complete two/scan.npy -o other.npy --report out.npy.json": "out.npy.json",
        "robust two/scan.npy -o other.npy --save-outliers out.npy": "out.npy",
        "compress two/scan.npy --psnr 30 -o out.npy": "out.npy",
        "expand small.h5 -o out.npy": "out.npy",
    }.items():
        assert f"{name}. Wait" in fctn(line, code=2).err, line
    first.communicate("\n")
    assert first.returncode == 0 and is_near("out.npy", 0)
    assert not list(Path().glob(".*"))


def test_a_batch_skips_a_job_that_another_run_holds(fctn, paused):
    keys = 'axes = "YXB"\neffort = "fast"\nmax-memory = "146M"\nthreads = 1\noutput = "."'
    Path("jobs.toml").write_text(f'command = "complete"\ninput = "*/scan.npy"\n{keys}')
    first = paused("batch jobs.toml --shard 1/2")
    said = fctn("batch jobs.toml").err
    assert "another run is at work" in said and "1 done, 1 skipped, 0 failed" in said
    first.communicate("\n")
    assert "2 skipped" in fctn("batch jobs.toml").err


def test_a_killed_runs_lock_dies_and_its_blocks_serve_no_twin(fctn, paused):
    first = paused(f"complete one/scan.npy -o out.npy {FLAGS}")
    first.kill(), first.wait()
    assert "afresh" in fctn(f"complete two/scan.npy -o out.npy {FLAGS}").err
    assert is_near("out.npy", 100)
    assert sorted(path.name for path in Path().glob("*out*")) == ["out.npy", "out.npy.json", "out.npy.png"]


@pytest.mark.parametrize("number", [None, errno.ENOLCK, errno.ENOSYS], ids=["local locks", "ENOLCK", "ENOSYS"])
def test_without_locks_the_later_run_fails_and_nothing_mixes(fctn, paused, monkeypatch, number):
    def flock(*arguments):
        if number:
            raise OSError(number, os.strerror(number))

    first = paused(f"complete one/scan.npy -o out.npy {FLAGS}")
    monkeypatch.setattr(fcntl, "flock", flock)
    fctn(f"complete two/scan.npy -o out.npy {FLAGS}")
    assert is_near("out.npy.checkpoint/block 0.values.npy", 0)
    assert "written by another run" in first.communicate("\n")[1]
    assert first.returncode == 2 and is_near("out.npy", 100)


def test_a_checkpoint_that_was_taken_over_is_neither_read_nor_written(tmp_path):
    def begun(checksum):
        checkpoint = Checkpoint(tmp_path / "out", "alike", checksum)
        checkpoint.hold((2, 2), 3, 1 << 30)
        checkpoint.put(0, {"values": np.full((2, 2), checksum)})
        return checkpoint

    first, second = begun(1), begun(2)
    with pytest.raises(InputError, match="taken over"):
        first.read(0, "values")
    with pytest.raises(InputError, match="taken over"):
        first.put(0, {"values": np.zeros((2, 2))})
    assert (second.read(0, "values") == 2).all()


@pytest.mark.parametrize(("before", "after", "resumes"), [("148M", "1G", True), ("148M", "146M", False)])
def test_saved_blocks_keep_their_shape_unless_memory_has_shrunk(fctn, read, before, after, resumes):
    np.save("wide.npy", sampled(scene((70, 70, 8)), 0.5))
    job = {"command": "complete", "input": "wide.npy", "effort": "fast", "threads": 1}

    def stop(stage, done):
        if Path("out.npy.checkpoint/block 0.values.npy").exists():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_job(Settings.parse(**job, output="out.npy", max_memory=before), stop)
    run_job(Settings.parse(**job, output="unbroken.npy", max_memory=before if resumes else after))
    said = fctn(f"complete wide.npy --effort fast -o out.npy --max-memory {after}").err
    assert ("Resuming" in said, "afresh" in said) == (resumes, not resumes)
    assert np.array_equal(np.load("out.npy"), np.load("unbroken.npy"))


def test_only_a_dead_writers_temporary_files_are_removed(tmp_path, monkeypatch):
    def leave(writer):
        with monkeypatch.context() as patch:
            patch.setattr(atomic, "this_writer", lambda: writer)
            (path := atomic._temporary(tmp_path / "out")).touch()
        return path

    machine = atomic.this_writer().split("-")[0]
    with subprocess.Popen(["true"]) as ended:
        pass
    live = {leave(f"{machine}-{os.getppid()}"), leave("elsewhere-1")}
    leave(f"{machine}-{ended.pid}")
    os.utime(leave("elsewhere-2"), (0, 0))
    atomic.remove_leftovers([tmp_path / "out"])
    assert set(tmp_path.iterdir()) == live


def test_a_folder_replaces_a_folder_whole_or_not_at_all(tmp_path):
    (tmp_path / "store/old").mkdir(parents=True)
    with pytest.raises(KeyboardInterrupt), atomic.atomic_path(tmp_path / "store") as temporary:
        (temporary / "half").mkdir(parents=True)
        raise KeyboardInterrupt
    assert [path.name for path in tmp_path.rglob("*")] == ["store", "old"]
    with atomic.atomic_path(tmp_path / "store") as temporary:
        (temporary / "new").mkdir(parents=True)
    assert [path.name for path in tmp_path.rglob("*")] == ["store", "new"]


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGHUP"])
def test_a_schedulers_warning_stops_the_run_and_keeps_its_work(paused, name):
    number = signal.Signals[name]
    run = paused(
        f"complete one/scan.npy -o out.npy -q {FLAGS}", preexec_fn=lambda: signal.signal(number, signal.SIG_DFL)
    )
    run.send_signal(number)
    assert run.wait() == 1
    assert run.stderr.read() == f"fctn: Stopped by {name}. Run the same command again to resume.\n"
    assert Path("out.npy.checkpoint/block 0.values.npy").exists() and not list(Path().glob(".*"))


def test_under_nohup_a_hang_up_is_ignored(paused):
    run = paused(
        f"complete one/scan.npy -o out.npy {FLAGS}", preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN)
    )
    run.send_signal(signal.SIGHUP)
    run.communicate("\n")
    assert run.returncode == 0


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (OSError(errno.ENOMEM, "Cannot allocate memory"), "Out of memory"),
        (RuntimeError("can't start new thread"), "Out of memory"),
        (ImportError("libllvmlite.so: failed to map segment from shared object"), "Out of memory"),
        (OSError(errno.ENOSPC, "No space left on device"), "disk is full"),
        (OSError("4096 requested and 100 written"), "disk is full"),
        (OSError(errno.EIO, "Input/output error", "handwritten.npy"), "Input/output error"),
    ],
)
def test_an_error_blames_its_cause(error, words):
    assert words in one_line(error)
