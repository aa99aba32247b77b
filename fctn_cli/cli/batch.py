"""fctn batch"""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fctn_cli.cli.flags import takes
from fctn_cli.cli.job import closing_words
from fctn_cli.cli.process import prepare_libraries, reuse_freed_memory
from fctn_cli.cli.progress import log, showing_progress
from fctn_cli.errors import InputError, printable
from fctn_cli.options import MACHINE

if TYPE_CHECKING:
    from fctn_cli.jobs.batch.runner import Ending
    from fctn_cli.jobs.batch.sweep import Job

SHARD_HELP = "Do only the Ith of N shares of the jobs, with I from 1 to N. By default, from the job array's variables."


@takes("overwrite", "quiet", "threads", "max_memory", "scheduler")
def batch(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file.", readable=False)],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="List the jobs, and run none.")] = False,
    shard: Annotated[str | None, typer.Option(metavar="I/N", help=SHARD_HELP, rich_help_panel=MACHINE)] = None,
    **flags: Any,
) -> None:
    """Run the jobs of a config, but for those that are done.

    The config gives a command, inputs, an output folder, any of the command's flags, and a grid of values to sweep.
    """
    prepare_libraries(flags["threads"])
    from fctn_cli.jobs.batch.config import BATCH_WIDE, read_config
    from fctn_cli.jobs.batch.runner import run_batch
    from fctn_cli.jobs.batch.shards import choose_shard
    from fctn_cli.jobs.batch.sweep import list_jobs
    from fctn_cli.jobs.single.settings import Settings

    part, plan = choose_shard(shard), read_config(config)
    given = {name: value for name, value in flags.items() if value is not None}
    wide = {name: value for name, value in (plan.fixed | given).items() if name in BATCH_WIDE}
    whole = Settings.parse(command="complete", input=config, **(wide | given))
    reuse_freed_memory(whole.max_memory)
    everything = list_jobs(plan, given)
    jobs = part.share(everything)

    with showing_progress(whole.quiet) as progress:
        share = f"Shard {part.number} of {part.count}: {len(jobs)} of " if part.count > 1 else ""
        log.info("%s%d job%s, into %s.", share, len(everything), "s" * (len(everything) != 1), plan.output)
        if part.guess:
            log.warning("%s", part.guess)
        tally: Counter[str] = Counter()
        doubted = 0
        for job, ending in [] if dry_run else run_batch(jobs, whole.overwrite, whole.scheduler, progress):
            tally[ending.status] += 1
            doubted += bool(ending.report.get("warnings"))
            _tell(f"[{tally.total()}/{len(jobs)}]", job, ending)
    if dry_run:
        _list(jobs, whole.overwrite)
        return
    say = log.error if tally["failed"] else log.info
    say("%d done, %d skipped, %d failed.", tally["done"], tally["skipped"], tally["failed"])
    if doubted:
        log.warning("%d of the results came with warnings. To list them: fctn summary %s", doubted, plan.output)
    if tally["failed"]:
        raise typer.Exit(1)


def _tell(count: str, job: "Job", ending: "Ending") -> None:
    if ending.status == "failed":
        log.error("%s Failed %s: %s", count, job.name, ending.reason)
    elif ending.status == "skipped":
        log.info("%s Skipped %s: %s.", count, job.output.name, ending.reason)
    else:
        log.info("%s Wrote %s: %s", count, job.output.name, closing_words(ending.report))


def _list(jobs: list["Job"], overwrite: bool) -> None:
    from fctn_cli.jobs.batch.runner import DoneCheck

    is_done = DoneCheck()
    for job in jobs:
        try:
            state = "skip" if not overwrite and is_done(job) else "run" if job.settings.input.exists() else "fail"
        except (InputError, OSError):
            state = "fail"
        print(printable(f"{state:4}  {job.output.name}  from {job.settings.input}"))
