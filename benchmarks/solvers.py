"""The paper's headlines: very few samples, and its randomized solvers against its exact one."""

from pathlib import Path
from typing import Any

from benchmarks.data import present, usual_clip
from benchmarks.harness import fctn, row, table

SOLVERS = "fixed-rank", "fixed-accuracy"
STOPS = 4, 8, 16
RATES = 0.001, 0.003, 0.005, 0.01


def run_rates(data: Path) -> None:
    _at_the_papers_rates(usual_clip(data))


def run_large_rates(data: Path) -> None:
    for path in present(data, "mri_full", "faces"):
        _at_the_papers_rates(path)


def _at_the_papers_rates(cube: Path) -> None:
    table(f"`{cube.stem}`:", "samples", "`--preset paper`, MPSNR", "MSSIM", "iterations", "default, MPSNR", "MSSIM")
    for rate in RATES:
        paper, default = (fctn("complete", cube, "--sr", rate, *flags) for flags in (("--preset", "paper"), ()))
        row(f"{rate:.1%}", *_scores(paper), _iterations(paper), *_scores(default))


def _scores(report: dict[str, Any]) -> tuple[str, str]:
    return f"{report['mpsnr']:.2f}", f"{report['mssim']:.3f}"


def _iterations(report: dict[str, Any]) -> str:
    admm = report["method"]["admm"]
    return f"{admm['iterations']}{'' if admm['converged'] else ', not converged'}"


def run(data: Path) -> None:
    """With and without a random sketch. By default, an axis uses its Gram matrix where that is cheaper."""
    _compare(usual_clip(data), [f"{name}{sketch}" for name in SOLVERS for sketch in ("", " --sketch gaussian")])


def run_large(data: Path) -> None:
    for path in present(data, "mri_full"):
        _compare(path, list(SOLVERS))


def _compare(cube: Path, solvers: list[str]) -> None:
    """The exact solver also runs for ever more iterations, until it is as accurate as the worst of the others."""
    reports = {solver: _solved(cube, solver) for solver in solvers}
    least = min(report["mpsnr"] for report in reports.values())
    for early in (f"exact --max-iterations {count}" for count in STOPS):
        reports[early] = _solved(cube, early)
        if reports[early]["mpsnr"] >= least:
            break
    reports["exact"] = _solved(cube, "exact")
    table(f"`{cube.stem}` at 1%, under `--preset paper`:", "`--solver`", "CPU s", "speed-up", "iterations", "MPSNR")
    for solver, report in reports.items():
        speed_up = reports["exact"]["cpu"] / report["cpu"]
        row(f"`{solver}`", f"{report['cpu']:.1f}", f"{speed_up:.1f}×", _iterations(report), f"{report['mpsnr']:.2f}")


def _solved(cube: Path, solver: str) -> dict[str, Any]:
    return fctn("complete", cube, "--sr", 0.01, "--preset", "paper", "--solver", *solver.split())
