"""Logs and progress on stderr: a bar on a terminal, and otherwise a plain line now and then."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fctn_cli.errors import printable

LINE_INTERVAL = 20  # seconds between two lines of progress in a log file

log = logging.getLogger("fctn")


class _ToStderr(logging.Handler):
    """Looks stderr up at each line, since the bar redirects it while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        for line in text.splitlines() if os.environ.get("FCTN_TRACEBACK") else [text]:
            print(printable(line), file=sys.stderr)


def start_logging(quiet: bool) -> None:
    log.handlers, log.propagate = [_ToStderr()], False
    log.setLevel(logging.ERROR if quiet else logging.INFO)


@contextmanager
def showing_progress(quiet: bool) -> Iterator[Callable[[str, float], None]]:
    """Yield a function that takes what is being done and the share that is done."""
    start_logging(quiet)
    if quiet or not sys.stderr.isatty():
        yield _lines()
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description:<16}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("reading", total=1)
        yield lambda stage, done: bar.update(task, description=stage, completed=max(done, bar.tasks[0].completed))


def _lines() -> Callable[[str, float], None]:
    started = last = time.monotonic()

    def show(stage: str, done: float) -> None:
        nonlocal last
        if time.monotonic() - last >= LINE_INTERVAL:
            last = time.monotonic()
            log.info("%3.0f%% after %.0f s: %s", 100 * done, last - started, stage)

    return show
