"""A seeded, quick share of the fuzzing. It has a process of its own, for the sake of the caps."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(("kind", "count"), [("archives", 200), ("envi", 80)])
def test_a_damaged_file_gives_a_result_or_a_one_line_refusal(kind, count):
    done = subprocess.run(
        [sys.executable, "-m", "tests.fuzz.run", kind, "0", str(count)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each thread reserves address space
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    *faults, tally = done.stdout.splitlines()
    assert faults == []
    assert min(json.loads(tally)[outcome] for outcome in ("result", "refusal")) > count / 10
