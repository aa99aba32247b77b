"""To start with an empty cache, kernels run in processes of their own, from a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fctn_cli
from fctn_cli.compiled import kernel

CALLED = """
from fctn_cli.compiled import kernel

@kernel
def scaled(x) -> int:
    return {factor} * x
"""
JOB = """
import sys
from called import scaled
from fctn_cli.compiled import vector_kernel

@vector_kernel
def total(count) -> int:
    result = 0
    for k in range(count):
        result += scaled(k)
    return result

assert "numba" not in sys.modules
print(total(5), "compiled" if "numba" in sys.modules else "cached")
"""


@pytest.fixture
def site(tmp_path):
    package = tmp_path / "fctn_cli"
    package.mkdir()
    (package / "__init__.py").touch()
    shutil.copy(Path(fctn_cli.__file__).parent / "parallel.py", package)
    shutil.copytree(Path(fctn_cli.__file__).parent / "compiled", package / "compiled")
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
        "del numba.core.codegen.CodeLibrary._get_compiled_object",
        "import fctn_cli.compiled.compiler as c; c.BARE['an_option_that_has_gone'] = True",
    ],
)
def test_a_numba_whose_private_parts_have_changed_compiles_each_time(site, change):
    job = JOB.replace('assert "numba" not in sys.modules', f"import numba\n{change}")
    (site / "job.py").write_text(job)
    assert printed(start(site)) == "20 compiled"
    assert not list(site.rglob("total-*"))


@kernel
def _add(values, factor, negated, out) -> float:
    if factor == 0:
        raise ValueError
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            out[i, j] += (-factor if negated else factor) * values[i, j]
    return out[0, 1]


@pytest.mark.parametrize("view", [np.s_[:], np.s_[::-2, 1:]])
@pytest.mark.parametrize("factor", [3, 3.0, np.float32(3)])
def test_arrays_of_any_layout_and_numbers_of_any_type_arrive_whole(view, factor):
    values, out = np.arange(20, dtype=np.int16).reshape(4, 5)[view], np.ones((5, 4)).T[view]
    assert _add(values, factor, True, out) == 1 - 3 * values[0, 1]
    np.testing.assert_array_equal(out, 1 - 3 * values)


def test_a_kernel_that_raises_does_not_pass_in_silence():
    with pytest.raises(RuntimeError):
        _add(np.ones((2, 2)), 0, False, np.ones((2, 2)))
