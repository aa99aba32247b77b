"""Kernels run in processes of their own, from a copy of the package, so that each test starts with an empty cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fctn_cli

CALLED = """
from fctn_cli.compiled import kernel

@kernel
def scaled(x):
    return {factor} * x
"""
JOB = """
import sys
from called import scaled
from fctn_cli.compiled import vector_kernel

@vector_kernel
def total(count):
    result = 0
    for k in range(count):
        result += scaled(k)
    return result

assert "numba" not in sys.modules
print(total(5), "cached" if total._dispatcher.stats.cache_hits else "compiled")
"""


@pytest.fixture
def site(tmp_path):
    package = tmp_path / "fctn_cli"
    package.mkdir()
    (package / "__init__.py").touch()
    for name in ("compiled.py", "parallel.py"):
        shutil.copy(Path(fctn_cli.__file__).parent / name, package)
    (tmp_path / "called.py").write_text(CALLED.format(factor=2))
    (tmp_path / "job.py").write_text(JOB)
    (tmp_path / "scratch").mkdir()
    return tmp_path


def start(site):
    environment = {key: value for key, value in os.environ.items() if key not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    environment |= {"HOME": str(site / "home"), "TMPDIR": str(site / "scratch")}
    return subprocess.Popen([sys.executable, "-B", "job.py"], cwd=site, env=environment, stdout=subprocess.PIPE)


def printed(job):
    return job.communicate()[0].decode().strip()


def test_jobs_that_start_at_once_leave_a_cache_that_heals_and_follows_the_source(site):
    assert [printed(job).split()[0] for job in [start(site) for _ in range(3)]] == ["20"] * 3
    assert printed(start(site)) == "20 cached"
    (stored,) = site.rglob("total-*")
    stored.write_bytes(stored.read_bytes()[:-100] + bytes(100))
    assert printed(start(site)) == "20 compiled"
    assert printed(start(site)) == "20 cached"
    (site / "called.py").write_text(CALLED.format(factor=3))
    assert printed(start(site)) == "30 compiled"


def test_a_job_runs_wherever_it_cannot_write(site):
    for blocked in (site / "home", site / "fctn_cli" / "__pycache__"):
        blocked.touch()  # a file in a folder's place stops root too, which permissions do not
    assert [printed(start(site)) for _ in range(2)] == ["20 compiled", "20 cached"]
    (private,) = (site / "scratch").iterdir()
    private.chmod(0o777)  # now anyone could have put code there
    assert printed(start(site)) == "20 compiled"


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.compiler.CompileResult._rebuild",
        "del numba.core.compiler.CompileResult._reduce",
        "numba.core.caching.NullCache.prefetch = None",
    ],
)
def test_a_numba_whose_private_parts_have_changed_compiles_each_time(site, change):
    if "_reduce" not in change:
        assert printed(start(site)) == "20 compiled"
    job = JOB.replace('assert "numba" not in sys.modules', f"import numba\n{change}")
    (site / "job.py").write_text(job)
    assert [printed(start(site)) for _ in range(2)] == ["20 compiled"] * 2
