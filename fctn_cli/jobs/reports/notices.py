"""One-line notices: doubts about a result, which its report keeps too, and flags that had no effect."""

import logging
import math
from collections.abc import Callable, Iterable
from typing import TypeAlias

from fctn_cli.arrays import Array
from fctn_cli.files import Header
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.survey import Survey
from fctn_cli.options import FLAGS, flag

FALSE_ALARM = 0.001  # the chance that random sampling is taken for land

Progress: TypeAlias = Callable[[str, float], None]  # what is being done, and the share of the job that is done

log = logging.getLogger("fctn")


def no_progress(stage: str, done: float) -> None:
    """The Progress of a job that nobody watches."""


def note(*lines: str) -> None:
    for line in lines:
        log.info("%s", line)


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


def doubts_about_gaps(settings: Settings, header: Header, found: Survey) -> list[str]:
    """Warnings for an input, whose survey is `found`, that has no gap to fill, or gaps that no picture shows."""
    shape, lines = header.canonical_shape, []
    wanted = math.prod(shape[2:]) * (int(found.seen.sum()) if settings.leave_unobserved else found.seen.size)
    other_work = settings.simulates or settings.every or settings.sharpen
    if settings.command == "complete" and found.samples == wanted and not other_work:
        lines.append(
            "There is nothing to fill, so the result is a copy of the input. "
            "If a value or a mask marks the missing entries, give it with --missing or --mask."
        )
    # A photo's colours are one picture, in which every hole is such a gap, and is meant to be filled.
    series = any(
        length > 1 and role != "colour" for length, role in zip(shape[2:], header.canonical_axes[2:], strict=True)
    )
    if series and not settings.leave_unobserved and _has_unseen_area(found.seen, found.samples):
        lines.append(
            f"{100 * (1 - found.seen.mean()):.3g}% of the pixels are missing from every picture, as land is in "
            "ocean data, and are filled from their surroundings. To leave them missing, add --leave-unobserved."
        )
    return lines


def _has_unseen_area(seen: Array, samples: int) -> bool:
    """Whether some square has no sample, although so many samples, if drawn at random, would miss none of its size.

    Of N pixels, they miss a given k × k with a chance of at most exp(−k²·samples / N).
    """
    side = math.ceil(math.sqrt(math.log(seen.size / FALSE_ALARM) * seen.size / samples))
    rows, columns = (length // side for length in seen.shape)
    return not seen[: rows * side, : columns * side].reshape(rows, side, columns, side).any((1, 3)).all()
