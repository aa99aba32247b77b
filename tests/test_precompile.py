"""`fctn precompile` leaves nothing for a job to compile."""

import importlib
import re
from pathlib import Path

import numpy as np
import pytest

import fctn_cli
from fctn_cli import precompiling
from fctn_cli.cli import run
from fctn_cli.compiled import Kernel, cache
from fctn_cli.compiled.calling import kinds_of
from tests.scenes import sampled, scene

ROOT = Path(fctn_cli.__file__).parent


def calls_of(work):
    """The kernels that `work` calls from Python, each with the types of its arguments."""
    calls, call = set(), Kernel.__call__

    def recorded(kernel, *arguments):
        calls.add((kernel, kinds_of(arguments)))
        return call(kernel, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "__call__", recorded)
        work()
    return calls


@pytest.fixture(scope="module")
def precompiled():
    def command():
        assert run(["precompile"]) == 0

    return calls_of(command)


def with_callees(kernel):
    function = kernel.__wrapped__
    named = (function.__globals__.get(name) for name in function.__code__.co_names)
    return {kernel}.union(*(with_callees(each) for each in named if isinstance(each, Kernel)))


def test_it_reaches_every_kernel_of_the_package(precompiled):
    files = [file for file in ROOT.rglob("*.py") if re.search(r"compiled import .*kernel", file.read_text())]
    modules = [importlib.import_module(".".join(file.relative_to(ROOT.parent).with_suffix("").parts)) for file in files]
    kernels = {each for module in modules for each in vars(module).values() if isinstance(each, Kernel)}
    reached = set().union(*(with_callees(kernel) for kernel, _ in precompiled))
    assert kernels
    assert [kernel.__name__ for kernel in kernels - reached] == []


def test_no_kernel_needs_numba_to_run(precompiled):
    assert [kernel.__name__ for kernel, kinds in precompiled if hasattr(kernel._routines[kinds], "py_func")] == []


@pytest.mark.filterwarnings("ignore")
def test_other_jobs_pass_the_same_types(precompiled):
    def jobs():
        cube = scene((30, 37, 5)).astype(np.float64)
        fctn_cli.complete(sampled(cube, 0.3))
        fctn_cli.robust(cube + 0.1 * np.random.default_rng(0).standard_normal(cube.shape))
        cube[5:15, 9:20, 2] = np.nan
        fctn_cli.complete(cube)
        fctn_cli.expand(fctn_cli.compress((1000 * scene()).astype(np.uint16), max_error=2))
        fctn_cli.expand(Path(__file__).parent / "compression" / "version2.h5")

    assert [(kernel.__name__, types) for kernel, types in calls_of(jobs) - precompiled] == []


def test_it_fails_if_nothing_could_be_stored(monkeypatch, capsys):
    monkeypatch.setattr(cache, "folders_used", set())
    monkeypatch.setattr(precompiling, "call_every_kernel", lambda: None)
    assert run(["precompile"]) == 2
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err
