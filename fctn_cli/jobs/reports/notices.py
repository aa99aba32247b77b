"""One-line notices: doubts about a result, which its report keeps too, and flags that had no effect."""

import logging
from collections.abc import Iterable

from fctn_cli.jobs.single.settings import Settings
from fctn_cli.options import FLAGS, flag

log = logging.getLogger("fctn")


def warn(*lines: str) -> list[str]:
    """Log doubts about the result, and return them for the report's `warnings`."""
    for line in lines:
        log.warning("%s", line)
    return list(lines)


def idle_flags(settings: Settings, options_read: Iterable[str]) -> list[str]:
    """A notice for each flag that was given in vain. `options_read` names those that the method took into account."""
    used = {*options_read, *settings.options_read}
    return [
        f"{flag(name)} had no effect on this run: it applies {FLAGS[name].applies}."
        for name in settings.departures()
        if FLAGS[name].applies and name not in used
    ]


def note(*lines: str) -> None:
    for line in lines:
        log.info("%s", line)
