import json
import os
import subprocess
import sys
from typing import NamedTuple

import h5py
import numpy as np
import pytest

from fctn_cli.cli import run


class Ran(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def outside_an_array(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SGE_", "LSB_", "PBS_"))]:
        monkeypatch.delenv(name)


@pytest.fixture
def cube(tmp_path):
    """Write a small smooth cube below the test's folder."""

    def write(name="cube.npy", shape=(16, 16, 4), seed=0):
        rng = np.random.default_rng(seed)
        waves = sum(np.sin(index * rng.uniform(0.1, 0.3) + rng.uniform(0, 6)) for index in np.indices(shape))
        values = (4000 + 1000 * waves + rng.normal(0, 10, shape)).astype(np.uint16)
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".h5":
            with h5py.File(path, "w") as file:
                file["data"] = values
        else:
            np.save(path, values)
        return path

    return write


@pytest.fixture
def config(tmp_path):
    """Write a config of quick jobs. Keywords are its first keys, and None leaves one out."""

    def write(rest="", name="jobs.toml", **keys):
        keys = {"command": "complete", "input": "cube.npy", "output": "out", "effort": "fast"} | keys
        lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items() if value is not None]
        path = tmp_path / name
        path.write_text("\n".join([*lines, rest]), encoding="utf-8")
        return path

    return write


@pytest.fixture
def fctn(capsys):
    def call(*arguments):
        return Ran(run([str(argument) for argument in arguments]), *capsys.readouterr())

    return call


@pytest.fixture
def refused(fctn):
    """Run a command that must stop at bad input, and return its one line."""

    def call(*arguments):
        code, _, err = fctn(*arguments)
        assert (code, err.count("\n")) == (2, 1), err
        return err

    return call


@pytest.fixture
def start():
    """Start Python, and see that it does not outlive the test."""
    processes = []

    def call(*arguments, **variables):
        command = [sys.executable, *map(str, arguments)]
        processes.append(subprocess.Popen(command, env=os.environ | variables, stderr=subprocess.PIPE, text=True))
        return processes[-1]

    yield call
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def reports(tmp_path):
    def read(folder="out"):
        return {path.name: json.loads(path.read_text()) for path in sorted((tmp_path / folder).glob("*.json"))}

    return read
