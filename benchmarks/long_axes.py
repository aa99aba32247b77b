"""Time and memory against the length of one axis."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import fctn, row, table

LENGTHS = 1000, 5000
JOBS = (("complete", 2), ("robust", 2), ("complete", 0), ("complete --preset paper", 0))  # and the long axis


def run(data: Path) -> None:
    short, long = LENGTHS
    title = f"{long} × 8 × 8 entries at 30% sampling, under `--max-memory 400M`:"
    table(title, "job", "long axis", "µs an entry", f"÷ that of {short}", "peak MiB")
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for job, axis in JOBS:
            costs = []
            for length in LENGTHS:
                values = np.cos(np.arange(length) / 12 + rng.random((8, 8, 1))) + rng.normal(0, 0.02, (8, 8, length))
                values[rng.random(values.shape) > 0.3] = np.nan
                np.save(path := Path(folder, "series.npy"), np.moveaxis(values, 2, axis))
                report = fctn(*job.split(), path, "--axes", "YXT", "--max-memory", "400M", "--no-preview")
                costs.append(1e6 * report["seconds"] / values.size)
            figures = f"{costs[1]:.1f}", f"{costs[1] / costs[0]:.2f}", report["peak_memory_bytes"] >> 20
            row(f"`{job}`", "dates" if axis else "rows", *figures)
