"""The paper's headline: its randomized solvers against its exact one."""

from pathlib import Path

from benchmarks.harness import fctn, row, table


def run(data: Path) -> None:
    job = "complete", data / "mri_full.h5", "--sr", 0.01, "--preset", "paper", "--solver"
    reports = {solver: fctn(*job, solver) for solver in ("fixed-rank", "fixed-accuracy", "exact")}
    table("`mri_full` at 1%, under `--preset paper`:", "solver", "seconds", "speed-up", "MPSNR")
    for solver, report in reports.items():
        row(
            solver,
            f"{report['wall']:.0f}",
            f"{reports['exact']['wall'] / report['wall']:.1f}×",
            f"{report['mpsnr']:.2f}",
        )
