"""Runs one job of any command."""

from fctn_cli.jobs.reports.report import Report
from fctn_cli.jobs.single.engine import Progress, no_progress
from fctn_cli.jobs.single.settings import Settings


def run_job(settings: Settings, progress: Progress = no_progress) -> Report:
    """Write the job's files and return its report. Bad input raises InputError before anything is written."""
    # Each kind of job loads only its own code.
    if settings.command == "compress":
        from fctn_cli.jobs.single.archiving import run_compress

        return run_compress(settings, progress)
    if settings.command == "expand":
        from fctn_cli.jobs.single.expansion import run_expand

        return run_expand(settings, progress)
    from fctn_cli.jobs.single.restoration import run_restoration

    return run_restoration(settings, progress)
