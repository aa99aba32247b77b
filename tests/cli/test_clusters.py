"""What a cluster's machines do to a job: limits on address space, other users, and file systems without locks."""

import errno
import fcntl
import os
import platform
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fctn_cli.errors import InputError, OutputBusy, one_line
from fctn_cli.files import open_cube
from fctn_cli.jobs.single.claim import locked
from tests.products import DAYS, netcdf
from tests.scenes import scene

ROOT = Path(__file__).parents[2]
FLOCK = {"x86_64": 73, "aarch64": 32}  # the system call's number
# The command line, in a process whose every flock fails with ENOLCK, those of C libraries too.
WITHOUT_LOCKS = f"""
import ctypes, errno, fcntl, struct

steps = [(0x20, 0, 0, 0), (0x15, 0, 1, {FLOCK.get(platform.machine())}), (6, 0, 0, 0x50000 | errno.ENOLCK)]
steps.append((6, 0, 0, 0x7FFF0000))  # seccomp: load the call's number, compare it, and fail or allow
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
libc = ctypes.CDLL(None)
if libc.prctl(38, 1, 0, 0, 0) or libc.prctl(22, 2, struct.pack("HP", len(steps), ctypes.addressof(code)), 0, 0):
    raise SystemExit(77)
from fctn_cli.cli import main
main()
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these are Linux's limits")


def command(line, program=("-m", "fctn_cli"), **options):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "HDF5_USE_FILE_LOCKING": "TRUE"}
    arguments = [sys.executable, *program, *line.split()]
    return subprocess.run(arguments, capture_output=True, text=True, env=environment, **options)


@pytest.fixture
def clouded(fctn):
    truth = np.moveaxis(scene((40, 44, 4)), -1, 0)
    values = truth.copy()
    values[1, 10:24, 10:24] = np.nan
    netcdf("in.nc", values, DAYS)

    def is_filled(path):
        with open_cube(path) as cube:
            return np.abs(np.moveaxis(cube.values[()], -1, 0) - truth).max() < 0.1

    return is_filled


@pytest.mark.parametrize("kibibytes", [200_000, 700_000, 900_000, 1_200_000])
def test_under_ulimit_a_job_takes_fewer_threads_or_names_the_limit(clouded, kibibytes):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (kibibytes << 10,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (120, 120))

    runs = kibibytes >= 880_640
    done = command("complete in.nc -o out.nc --threads 8 --max-memory 4G", preexec_fn=limit)
    assert done.returncode == (0 if runs else 2) and f"ulimit -v {kibibytes}" in done.stderr, done.stderr
    assert clouded("out.nc") if runs else done.stderr.count("\n") == 1


def test_a_lack_of_memory_names_the_limit(monkeypatch):
    limits = {resource.RLIMIT_DATA: 1 << 30}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2)
    assert "ulimit -d 1048576" in one_line(MemoryError())
    assert "ulimit -d" in one_line(InputError("This job needs at least 2G. Raise --max-memory."))


@pytest.mark.skipif(platform.machine() not in FLOCK, reason="the number of flock is not known")
def test_netcdf_is_read_and_written_where_locks_are_refused(clouded):
    for line in ("info in.nc", "complete in.nc -o out.nc --save-error error.nc --effort fast"):
        done = command(line, ("-c", WITHOUT_LOCKS))
        if done.returncode == 77:
            pytest.skip("seccomp is not available")
        assert done.returncode == 0, done.stderr
    assert clouded("out.nc")


@pytest.fixture
def foreign(tmp_path, monkeypatch):
    """A lock's file that this process may open only in the given ways, as if it were another user's."""
    file, real = tmp_path / ".fctn-out.lock", os.open
    file.touch()

    def allow(*ways):
        def guarded(path, flags, *more):
            if Path(path) == file and flags & os.O_ACCMODE not in ways:
                raise PermissionError(errno.EACCES, "Permission denied")
            return real(path, flags, *more)

        monkeypatch.setattr(os, "open", guarded)
        return file

    return allow


def test_another_users_lock_holds_while_that_run_lives(tmp_path, foreign):
    with (file := foreign(os.O_RDONLY)).open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(OutputBusy), locked(tmp_path / "out"):
            pass
        assert file.exists()
    with locked(tmp_path / "out"), file.open() as other, pytest.raises(BlockingIOError):
        fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_a_lock_that_cannot_be_read_is_not_taken_for_none(tmp_path, foreign):
    file = foreign()
    with pytest.raises(InputError, match="another user's lock"), locked(tmp_path / "out"):
        pass
    assert file.exists()


def test_every_user_can_open_a_lock_whatever_the_umask(tmp_path):
    before = os.umask(0o077)
    try:
        with locked(tmp_path / "out"):
            assert (tmp_path / ".fctn-out.lock").stat().st_mode & 0o777 == 0o666
    finally:
        os.umask(before)
