"""The whole command against the paper's model and TensorLy, and the costs of start-up and of a single thread."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from tensorly import cp_to_tensor
from tensorly.decomposition import parafac

from benchmarks.data import present, usual_clip, write_cube
from benchmarks.harness import FCTN, fctn, read, row, table, unit_range, wall_seconds
from fctn_cli.arrays import Array
from fctn_cli.degrade import Degradation, Degraded
from fctn_cli.metrics import measure


def masked_cp(observed: Array) -> Array:
    mask = np.isfinite(observed).astype(np.float32)
    factors = parafac(np.nan_to_num(observed), 20, n_iter_max=200, mask=mask, init="random", random_state=0, tol=0)
    return np.asarray(cp_to_tensor(factors))


def run(data: Path) -> None:
    truth = unit_range(read(clip := usual_clip(data)))
    observed = Degraded(truth, 0, 1, Degradation(sampling_rate=0.05))[()]
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("truth", truth), ("observed", observed)):
            write_cube(Path(folder, f"{name}.h5"), values)
        job = "complete", Path(folder, "observed.h5"), "--reference", Path(folder, "truth.h5")
        for flags, repeats in (("--effort fast", 3), ("", 3), ("--effort best", 1), ("--preset paper", 1)):
            report = fctn(*job, *flags.split(), repeats=repeats)
            results[f"`fctn complete {flags}".strip() + "`"] = report["wall"], report["mpsnr"]
    started = time.perf_counter()
    result = np.where(np.isnan(observed), masked_cp(observed), observed)
    results["TensorLy masked CP"] = (peer := time.perf_counter() - started), measure(truth, result, 0, 1).mpsnr
    table(f"`{clip.stem}` at 5%:", "method", "seconds", "time ÷ TensorLy's", "MPSNR")
    for name, (seconds, mpsnr) in results.items():
        row(name, f"{seconds:.1f}", f"{seconds / peer:.2f}", f"{mpsnr:.2f}")


def run_start_up(data: Path) -> None:
    commands = [FCTN, "--help"], [sys.executable, "-c", "import typer, rich.markdown"]
    ours, floor = map(
        statistics.median, zip(*([wall_seconds(each) for each in commands] for _ in range(9)), strict=True)
    )
    table("Start-up, as medians of 9:", "`fctn --help`", "importing typer and rich.markdown", "ratio")
    row(f"{ours:.2f} s", f"{floor:.2f} s", f"{ours / floor:.2f}")


def run_threads(data: Path) -> None:
    table("One thread against two, for the whole command:", "job", "1 thread", "2 threads", "speed-up")
    large = present(data, "mri_full", "hyperspectral")[0]
    for cube, flags in ((usual_clip(data), "--sr 0.05"), (large, "--sr 0.01")):
        one, two = (fctn("complete", cube, *flags.split(), "--threads", count)["wall"] for count in (1, 2))
        row(f"`{cube.stem} {flags}`", f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}×")
