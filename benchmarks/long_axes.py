"""Time and memory against the length of a series."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import fctn, row, table


def run(data: Path) -> None:
    table(
        "8×8 pixels at 30% sampling, under --max-memory 400M:", "dates", "µs an entry", "÷ the shortest's", "peak MiB"
    )
    rng, costs = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        for dates in (500, 5000):
            values = np.cos(np.arange(dates) / 12 + rng.random((8, 8, 1))) + rng.normal(0, 0.02, (8, 8, dates))
            np.save(path := Path(folder, "series.npy"), np.where(rng.random(values.shape) < 0.3, values, np.nan))
            report = fctn("complete", path, "--axes", "YXT", "--max-memory", "400M", "--no-preview")
            costs.append(1e6 * report["seconds"] / values.size)
            row(dates, f"{costs[-1]:.1f}", f"{costs[-1] / costs[0]:.2f}", report["peak_memory_bytes"] >> 20)
