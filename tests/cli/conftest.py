import json
from dataclasses import dataclass

import h5py
import pytest

from fctn_cli.cli import run
from tests.scenes import scene


@dataclass
class Finished:
    code: int
    out: str
    err: str


@pytest.fixture
def fctn(tmp_path, monkeypatch, capsys):
    """Runs a command line, split at spaces, in a folder that holds scan.h5."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FCTN_TRACEBACK", raising=False)
    with h5py.File("scan.h5", "w") as file:
        file["run/counts"] = (4000 * scene((30, 34, 6))).round().astype("uint16")
        file["run/counts"].attrs["units"] = "photons"

    def call(line, *more, code=0):
        finished = Finished(run([*line.split(), *more]), *capsys.readouterr())
        assert finished.code == code, finished.err
        return finished

    return call


@pytest.fixture
def read():
    def load(path):
        if path.endswith(".json"):
            with open(path) as file:
                return json.load(file)
        with h5py.File(path) as file:
            return file["run/counts"][()]

    return load
