"""The default against the simpler choices, the paper's model and the plain command, over many kinds of damage."""

import math
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import fctn_cli
from benchmarks.data import present
from benchmarks.harness import read, row, table, unit_range
from fctn_cli.arrays import Array
from fctn_cli.degrade import Degradation, Degraded
from fctn_cli.metrics import measure
from fctn_cli.resources import available_cpus

SIDE, MOST_PICTURES = 48, 24  # of the centre that is cut from each cube
ALLOWED = 0.3  # dB

Cell = tuple[str, dict[str, Any], float]  # the command, the damage, and the share of pixels that are dead
OUTLIERS: dict[str, dict[str, Any]] = {
    "salt": {},
    "uniform": {"uniform": True},
    "tubes": {"uniform": True, "tubes": True},
}
STEPS: list[dict[str, Any]] = [{"delta": 0.1, "sigma": 0.1}, {"delta": 0.5, "sigma": 0.1}, {"one_bit": True}]
GROUPS: dict[str, list[Cell]] = {
    "samples": [("complete", {"sampling_rate": rate}, 0) for rate in (0.03, 0.1, 0.5)],
    "dead pixels": [("complete", {"sampling_rate": rate}, 0.2) for rate in (0.1, 0.5)],
    **{
        name: [
            ("robust", {"sampling_rate": rate, "outlier_rate": share, **kind}, 0)
            for rate, share in ((0.2, 0.1), (0.5, 0.3), (1, 0.1))
        ]
        for name, kind in OUTLIERS.items()
    },
    "salt and noise": [("robust", {"outlier_rate": share, "sigma": 0.05}, 0) for share in (0.1, 0.4)],
    "quantized": [
        ("quantize", {"sampling_rate": rate, "outlier_rate": share, **step}, 0)
        for step, (rate, share) in product(STEPS, ((0.3, 0), (0.3, 0.2), (0.1, 0.3)))
    ],
}


def centre(cube: Array) -> Array:
    """A part that keeps each axis, and has about as many entries whatever the number of pictures."""
    rest = list(cube.shape[2:])
    while math.prod(rest) > MOST_PICTURES:
        rest[int(np.argmax(rest))] -= 1
    side = max(SIDE, round(SIDE * math.sqrt(12 / math.prod(rest))))
    lengths = zip(cube.shape, (side, side, *rest), strict=True)
    return unit_range(cube[tuple(slice(max(n - kept, 0) // 2, (n + kept) // 2) for n, kept in lengths)])


def margin(truth: Array, cell: Cell) -> float:
    """The dB by which the default exceeds the best of the simpler choices."""
    command, damage, dead = cell
    observed = Degraded(truth, 0, 1, Degradation(**damage))[()]
    observed[np.random.default_rng(1).random(truth.shape[:2]) < dead] = np.nan
    asked: dict[str, Any] = {"outliers": "tube"} if damage.get("tubes") else {}
    asked |= {"robust": True} if command == "quantize" else {}
    axes = ",".join(["row", "column", *["other"] * (truth.ndim - 2)])

    def score(**options: Any) -> float:
        with warnings.catch_warnings(action="ignore"):
            result = fctn_cli.restore(observed, command=command, error=False, threads=1, axes=axes, **options).values
        return measure(truth, np.clip(result, 0, 1), 0, 1).mpsnr or 0.0

    simpler = [score(preset="paper", **asked), *([score()] if command == "quantize" else [])]
    return score(**asked) - max(simpler)


def run(data: Path) -> None:
    table("The least lead of the default, in dB, over the cells of each kind:", "cube", *GROUPS)
    misses = []
    clips = present(data, "video", "carphone")[:1] + present(data, "mri", "brain")[:1]
    with ProcessPoolExecutor(available_cpus(), get_context("spawn")) as pool:
        for path in clips + present(data, "hyperspectral", "photo", "satellite", "faces"):
            truth = centre(read(path))
            jobs = {name: [pool.submit(margin, truth, cell) for cell in cells] for name, cells in GROUPS.items()}
            row(f"`{path.stem}`", *(f"{min(job.result() for job in each):+.1f}" for each in jobs.values()))
            for name, cells in GROUPS.items():
                found = zip(cells, (job.result() for job in jobs[name]), strict=True)
                misses += [
                    f"- `{path.stem}`, {name}, {cell[1]}: {lead:.1f} dB" for cell, lead in found if lead < -ALLOWED
                ]
    print(f"\nCells more than {ALLOWED} dB behind: {len(misses)}.", *misses, sep="\n")
