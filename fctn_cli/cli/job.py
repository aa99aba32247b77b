"""What the commands that run one job share."""

from pathlib import Path
from typing import Any

from fctn_cli.cli.process import prepare_libraries, reuse_freed_memory
from fctn_cli.cli.progress import log, showing_progress

FIGURES = {
    "mpsnr": "MPSNR {:.2f} dB",
    "mssim": "MSSIM {:.4f}",
    "held_out_error": "held-out error {:.4g}",
    "outlier_share": "{:.2%} outliers",
    "bytes": "{:,} bytes",
    "ratio": "ratio {:.1f}",
    "relative_error": "relative error {:.3g}",
    "max_error": "largest error {:.3g}",
    "seconds": "{:.1f} s",
}


def run_command(command: str, input: Path, flags: dict[str, Any]) -> None:
    prepare_libraries(flags["threads"])
    from fctn_cli.jobs.single.run import run_job
    from fctn_cli.jobs.single.settings import Settings

    settings = Settings.parse(command=command, input=input, **flags)
    reuse_freed_memory(settings.max_memory)
    with showing_progress(settings.quiet) as progress:
        report = run_job(settings, progress)
    if settings.max_memory and (peak := report.get("peak_memory_bytes", 0)) > settings.max_memory:
        log.warning("The job took %dM, more than --max-memory. Allow 400M or more for its libraries.", peak >> 20)
    log.info("Wrote %s: %s", report["output"], closing_words(report))
    if command != "expand" and settings.preview:
        log.info("The picture is %s.png.", report["output"])


def closing_words(report: dict[str, Any]) -> str:
    """A job's figures, its method, and how many warnings its report holds."""
    words = [", ".join(form.format(report[key]) for key, form in FIGURES.items() if report.get(key) is not None)]
    if count := len({(line["along"], line["index"]) for line in report.get("lines") or ()}):
        words.append(f"Changed {count} faulty line{'s' * (count > 1)}, which --lines keep would leave")
    if method := report.get("summary") or ", ".join(dict.fromkeys(stage["name"] for stage in report.get("stages", ()))):
        words.append(f"Method: {method}")
    if count := len(report.get("warnings", ())):
        words.append(f"The report has {count} warning{'s' * (count > 1)}")
    return ". ".join(words) + "."
