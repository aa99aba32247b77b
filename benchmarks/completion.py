"""The whole command against a plain ADMM and TensorLy, and the costs of start-up and of a single thread."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from tensorly import cp_to_tensor
from tensorly.decomposition import parafac

from benchmarks.harness import FCTN, fctn, read, row, table, unit_range, wall_seconds
from fctn_cli.arrays import Array
from fctn_cli.degrade import Degradation, Degraded
from fctn_cli.metrics import measure
from tests.oracle import reference_admm


def masked_cp(observed: Array) -> Array:
    mask = np.isfinite(observed).astype(np.float32)
    factors = parafac(np.nan_to_num(observed), 20, n_iter_max=200, mask=mask, init="random", random_state=0, tol=0)
    return np.asarray(cp_to_tensor(factors))


def run(data: Path) -> None:
    truth = unit_range(read(data / "video.h5"))
    observed = Degraded(truth, 0, 1, Degradation(sampling_rate=0.05))[()]
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("truth", truth), ("observed", observed)):
            with h5py.File(Path(folder, f"{name}.h5"), "w") as file:
                file["data"] = values
        job = "complete", Path(folder, "observed.h5"), "--reference", Path(folder, "truth.h5")
        for flags, repeats in (("--effort fast", 3), ("", 3), ("--effort best", 1)):
            report = fctn(*job, *flags.split(), repeats=repeats)
            results[f"`fctn complete {flags}".strip() + "`"] = report["wall"], report["mpsnr"]
    for name, method in (("TensorLy masked CP", masked_cp), ("reference ADMM", reference_admm)):
        started = time.perf_counter()
        result = method(observed)
        seconds = time.perf_counter() - started
        results[name] = seconds, measure(truth, np.where(np.isnan(observed), result, observed), 0, 1).mpsnr
    table("`video` at 5%:", "method", "seconds", "time ÷ TensorLy's", "speed-up on the reference", "MPSNR")
    for name, (seconds, mpsnr) in results.items():
        share, speed_up = seconds / results["TensorLy masked CP"][0], results["reference ADMM"][0] / seconds
        row(name, f"{seconds:.1f}", f"{share:.2f}", f"{speed_up:.0f}×", f"{mpsnr:.2f}")


def run_preset(data: Path) -> None:
    table("`video` at 5%, under `--preset paper`:", "seed", "MPSNR")
    for seed in range(3):
        row(
            seed,
            f"{fctn('complete', data / 'video.h5', '--sr', 0.05, '--preset', 'paper', '--seed', seed)['mpsnr']:.2f}",
        )


def run_start_up(data: Path) -> None:
    commands = [FCTN, "--help"], [sys.executable, "-c", "import typer, rich.markdown"]
    ours, floor = map(
        statistics.median, zip(*([wall_seconds(each) for each in commands] for _ in range(9)), strict=True)
    )
    table("Start-up, as medians of 9:", "`fctn --help`", "importing typer and rich.markdown", "ratio")
    row(f"{ours:.2f} s", f"{floor:.2f} s", f"{ours / floor:.2f}")


def run_threads(data: Path) -> None:
    table("One thread against two, for the whole command:", "job", "1 thread", "2 threads", "speed-up")
    paper = "--sr 0.05 --preset paper --solver fixed-rank"
    for cube, flags in (("video", "--sr 0.05"), ("mri_full", "--sr 0.01"), ("video", paper)):
        job = "complete", data / f"{cube}.h5", *flags.split()
        one, two = (fctn(*job, "--threads", count)["wall"] for count in (1, 2))
        row(f"`{cube} {flags}`", f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}×")
