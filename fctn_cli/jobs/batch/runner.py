"""Runs a batch's jobs, here or on Dask workers, and leaves alone those that are done."""

import ctypes
import gc
import json
import os
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal

from fctn_cli.errors import InputError, OutputBusy, one_line
from fctn_cli.files import Header, atomic_path, check_output
from fctn_cli.jobs.batch.sweep import Job
from fctn_cli.jobs.cluster import Allowance, ClusterError, spread
from fctn_cli.jobs.reports.notices import Progress, no_progress
from fctn_cli.jobs.reports.report import Report
from fctn_cli.jobs.reports.summary import read_report
from fctn_cli.jobs.single.checkpoint import unfinished
from fctn_cli.jobs.single.claim import locked
from fctn_cli.jobs.single.inputs import open_input
from fctn_cli.jobs.single.instrument import psf_files
from fctn_cli.jobs.single.noise_level import open_noise_level
from fctn_cli.jobs.single.outputs import extra_outputs, fingerprint, report_path, side_files
from fctn_cli.jobs.single.run import run_job
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.timeline import Timeline
from fctn_cli.jobs.single.variables import open_truth, open_variables
from fctn_cli.options import READING, RESTORING
from fctn_cli.resources import without_hdf5_locks


@dataclass(frozen=True)
class Ending:
    status: Literal["done", "skipped", "failed"]
    report: Report = field(default_factory=dict)
    reason: str = ""  # why it was skipped, or failed


class DoneCheck:
    """Tells whether jobs are done. It opens each input once, which for a video means decoding it."""

    def __init__(self) -> None:
        self._opened: dict[str, tuple[list[Path], Header]] = {}

    def __call__(self, job: Job) -> bool:
        settings = job.settings
        report = read_report(report_path(settings, job.output))
        if report is None:
            return False
        files, outputs = [settings.input], [job.output]
        if settings.command != "expand":
            files, header = self._open(settings)
            outputs += side_files(settings, job.output)
            outputs += extra_outputs(settings).values()
            if settings.command != "compress":
                with suppress(InputError):  # that it could not be written now says nothing against a result
                    timeline = Timeline.of(header, settings.every, settings.input.name)
                    outputs += check_output(job.output, timeline.header(header, job.output))
        if report["fingerprint"] != fingerprint(settings, files):
            _check_owner(job, report)
            return False
        # Beside a checkpoint, the result may already be that of a later run, which was killed before its report.
        return all(path.exists() for path in outputs) and not unfinished(job.output)

    def _open(self, settings: Settings) -> tuple[list[Path], Header]:
        key = repr(
            [
                getattr(settings, name)
                for name in ("command", "input", "reference", "scale", "psf", "noise_level", *READING)
            ]
        )
        if key not in self._opened:
            with ExitStack() as stack:
                cube = stack.enter_context((open_variables if settings.command in RESTORING else open_input)(settings))
                others = stack.enter_context(open_truth(settings, cube)).files if settings.reference else []
                levels = open_noise_level(settings, cube, stack)[1]
                self._opened[key] = [*cube.files, *others, *psf_files(settings), *levels], cube.header
        return self._opened[key]


def _check_owner(job: Job, report: Report) -> None:
    """Two configs that share a folder would otherwise replace each other's results, run after run."""
    owner = job.output.parent.resolve() / str(report.get("config", job.config))
    if owner.is_file() and not owner.samefile(job.config):
        raise InputError(
            f"{job.output.name} was made by {owner.name}, from other input or settings. "
            "Give this config its own output folder, or add --overwrite."
        )


def run_batch(
    jobs: list[Job], overwrite: bool = False, scheduler: str | None = None, progress: Progress = no_progress
) -> Iterator[tuple[Job, Ending]]:
    """Yield each job as it ends. One that fails does not stop the others."""
    if not jobs:
        return
    _check_folder(jobs[0].output.parent)
    if scheduler:
        tasks = ((job, partial(_attempt_on_worker, job, overwrite)) for job in jobs)
        for count, (job, ending) in enumerate(spread(scheduler, tasks, jobs[0].settings.threads), 1):
            progress(f"{count} of {len(jobs)} jobs", count / len(jobs))
            yield job, Ending("failed", reason=str(ending)) if isinstance(ending, ClusterError) else ending
        return

    def show(index: int, stage: str, done: float) -> None:
        progress(f"job {index + 1} of {len(jobs)}: {stage}", (index + done) / len(jobs))

    is_done = DoneCheck()
    for index, job in enumerate(jobs):
        yield job, _attempt(job, overwrite, is_done, partial(show, index))


def _check_folder(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, and the results need a folder. Choose another output in the config.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"The folder {nearest} is not writable. Choose another output in the config.")


def _attempt_on_worker(job: Job, overwrite: bool, allowance: Allowance) -> Ending:
    if not job.config.parent.is_dir():
        return Ending("failed", reason=f"The worker cannot see {job.config.parent}. Run from a shared file system.")
    without_hdf5_locks()
    limits = {"threads": allowance.threads, "max_memory": job.settings.max_memory or allowance.memory}
    job = replace(job, settings=job.settings.model_copy(update=limits))
    return _attempt(job, overwrite, DoneCheck(), lambda stage, done: allowance.check_wanted())


def _attempt(job: Job, overwrite: bool, is_done: DoneCheck, progress: Progress) -> Ending:
    try:
        if not overwrite and is_done(job):
            return _up_to_date(job)
        job.output.parent.mkdir(parents=True, exist_ok=True)
        with locked(job.output):
            if not overwrite and is_done(job):  # another run may just have ended
                return _up_to_date(job)
            _forget_peak_memory()
            return Ending("done", _signed(job, run_job(job.settings, progress)))
    except OutputBusy:
        return Ending("skipped", reason="another run is at work on it")
    except Exception as error:
        return Ending("failed", reason=traceback.format_exc() if os.environ.get("FCTN_TRACEBACK") else one_line(error))


def _up_to_date(job: Job) -> Ending:
    return Ending("skipped", read_report(report_path(job.settings, job.output)) or {}, "it is up to date")


def _signed(job: Job, report: Report) -> Report:
    """Write the report again, with the config that it came from."""
    settings = job.settings
    if settings.command == "expand":  # which on its own leaves no report to tell that it is done
        stamp = fingerprint(settings, [settings.input])
        report = {"input": str(settings.input), "settings": settings.record(), "fingerprint": stamp} | report
    report = report | {"config": os.path.relpath(job.config, job.output.parent.resolve())}
    with atomic_path(report_path(settings, job.output)) as temporary:
        temporary.write_text(json.dumps(report, indent=1) + "\n")
    return report


def _forget_peak_memory() -> None:
    """Give back what earlier jobs have freed, and have Linux measure the peak from here."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
