"""What the spectral start, the paper's model and each penalty earn."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import read, row, table
from fctn_cli.arrays import Array
from fctn_cli.degrade import Degradation, Degraded
from fctn_cli.metrics import measure
from fctn_cli.parallel import threads
from fctn_cli.recovery.problem import EFFORTS, Damage, Method, Monitor, State
from fctn_cli.recovery.restore import restore
from fctn_cli.resources import available_cpus
from fctn_cli.tensor.penalties import PENALTIES

RATES = {"video": 0.05, "hyperspectral": 0.05, "mri": 0.01, "mri_full": 0.05, "faces": 0.01, "satellite": 0.05}
RATES |= {"photo": 0.1, "sst": 0.3}
ENTRIES = 1_000_000  # larger cubes are cut to their centre, or ten runs on each would take an hour


class SharedStart(Monitor):
    """Lets the runs on one cube reuse its start, which no penalty affects."""

    def __init__(self) -> None:
        self._saved: dict[str, State] = {}

    def recall(self, key: str) -> State | None:
        return self._saved.get(key)

    def keep(self, key: str, state: State) -> None:
        if key.startswith(("spectrum", "tiles")):
            self._saved[key] = state


def centre(cube: Array) -> Array:
    side = round((ENTRIES * cube.shape[0] * cube.shape[1] / cube.size) ** 0.5)
    top, left = (max(length - side, 0) // 2 for length in cube.shape[:2])
    return cube[top : top + side, left : left + side].astype(np.float32)


def run(data: Path) -> None:
    methods = [Method(effort=replace(EFFORTS["normal"], tries_admm=False)), Method(paper=True), Method()]
    methods += [Method(penalty=name) for name in PENALTIES]
    table("MPSNR on the centre of each cube:", "cube", "start", "paper", "default", *(f"+{name}" for name in PENALTIES))
    for name, rate in RATES.items():
        truth, shared = centre(read(data / f"{name}.h5")), SharedStart()
        low, high = float(np.nanmin(truth)), float(np.nanmax(truth))
        observed = Degraded(truth, low, high, Degradation(sampling_rate=rate))[()]
        with threads(available_cpus()):
            results = (restore(observed, Damage(), method, shared).values for method in methods)
            scores = [f"{measure(truth, result, low, high).mpsnr:.2f}" for result in results]
        row(f"`{name}` {truth.shape[0]}×{truth.shape[1]}, {rate:.0%}", *scores)
