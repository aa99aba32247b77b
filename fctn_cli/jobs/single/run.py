"""Runs one job of any command."""

from fctn_cli.errors import InputError
from fctn_cli.jobs.reports.notices import Progress, no_progress, note
from fctn_cli.jobs.reports.report import Report
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.resources import ulimit


def run_job(settings: Settings, progress: Progress = no_progress) -> Report:
    """Write the job's files and return its report. Bad input raises InputError before anything is written."""
    settings = _within_ulimit(settings)
    # Each kind of job loads only its own code.
    if settings.command == "compress":
        from fctn_cli.jobs.single.archiving import run_compress

        return run_compress(settings, progress)
    if settings.command == "expand":
        from fctn_cli.jobs.single.expansion import run_expand

        return run_expand(settings, progress)
    from fctn_cli.jobs.single.restoration import run_restoration

    return run_restoration(settings, progress)


def _within_ulimit(settings: Settings) -> Settings:
    """The settings, with no more threads or memory than a limit on address space has room for."""
    if (limit := ulimit()) is None:
        return settings
    if reason := limit.shortfall(compiles=True):
        raise InputError(reason)
    if (settings.threads or 0) > limit.threads:
        note(f"Taking --threads as {limit.threads}, since {limit} has no room for more.")
        settings = settings.model_copy(update={"threads": limit.threads})
    if (settings.max_memory or 0) > limit.memory:
        note(f"Taking --max-memory as {limit.memory >> 20}M, since {limit} has no room for more.")
        settings = settings.model_copy(update={"max_memory": limit.memory})
    return settings
