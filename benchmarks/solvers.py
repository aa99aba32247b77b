"""The paper's headline: its randomized solvers against its exact one."""

from pathlib import Path

from benchmarks.data import present, usual_clip
from benchmarks.harness import fctn, row, table

SOLVERS = "fixed-rank", "fixed-accuracy"


def run(data: Path) -> None:
    """With and without a random sketch. By default, an axis uses its Gram matrix where that is cheaper."""
    _compare(usual_clip(data), [f"{name}{sketch}" for name in SOLVERS for sketch in ("", " --sketch gaussian")])


def run_large(data: Path) -> None:
    for path in present(data, "mri_full"):
        _compare(path, list(SOLVERS))


def _compare(cube: Path, solvers: list[str]) -> None:
    job = "complete", cube, "--sr", 0.01, "--preset", "paper", "--solver"
    reports = {solver: fctn(*job, *solver.split()) for solver in (*solvers, "exact")}
    table(f"`{cube.stem}` at 1%, under `--preset paper`:", "`--solver`", "seconds", "speed-up", "MPSNR")
    for solver, report in reports.items():
        speed_up = reports["exact"]["wall"] / report["wall"]
        row(f"`{solver}`", f"{report['wall']:.1f}", f"{speed_up:.1f}×", f"{report['mpsnr']:.2f}")
