"""Dates as days since 1970-01-01 (`cube.DATE_UNITS`), from and to the ways in which files write them.

In a model's calendar, such as 360_day, the days are counted in that calendar, so that their spacing is right.
"""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import DATE_UNITS
from fctn_cli.files.labels.units import seconds

DAY_SECONDS = 86400
# UTC and TAI differ from the standard calendar only by leap seconds.
_GREGORIAN = ("", "standard", "gregorian", "proleptic_gregorian", "utc", "tai")
_OTHERS = ("julian", "noleap", "365_day", "all_leap", "366_day", "360_day")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def calendar_named(name: object) -> str | None:
    """Return the name of a CF calendar as a header has it: None for the Gregorian one, or one that has no dates."""
    return word if (word := str(name).strip().lower()) in _OTHERS else None


def has_dates(calendar: str) -> bool:
    """In the calendar `none`, as of a perpetual July, and in one of a model's own, only the time elapsed is known."""
    return calendar.strip().lower() in (*_GREGORIAN, *_OTHERS)


def parse(words: str, calendar: str | None = None) -> float | None:
    """Return the date that `words` spell, year first, or None if they are anything else. The default zone is UTC.

    >>> parse("1970-01-02T12:00Z"), parse("19700102"), parse("1970:01:02 06:00:00"), parse("Band 1")
    (1.5, 1.0, 1.25, None)
    """
    match = re.fullmatch(r"(\d{4})([-:/._]?)(\d\d)\2(\d\d)(?:[T _](\d\d.*?))?(?: ?UTC|Z)?", words.strip())
    if match is None:
        return None
    if calendar is not None:
        return _counted(f"{match[1]}-{match[3]}-{match[4]} {match[5] or '00:00'}", calendar)
    try:
        moment = datetime.fromisoformat(f"{match[1]}-{match[3]}-{match[4]}T{match[5] or '00'}")
    except ValueError:
        return None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) / timedelta(days=1)


def _counted(date: str, calendar: str) -> float | None:
    try:
        import cftime

        return float(cftime.date2num(cftime.num2date(0, f"days since {date}", calendar), DATE_UNITS, calendar))
    except (ImportError, ValueError, TypeError):
        return None


def parse_all(names: Iterable[str], calendar: str | None = None) -> list[float] | None:
    """Return the dates if every name is one, and no two are the same."""
    days = [parse(name, calendar) for name in names]
    return [day for day in days if day is not None] if None not in days and len(set(days)) == len(days) > 0 else None


def text(days: float, calendar: str | None = None) -> str:
    """Return the date in ISO 8601, with the time of day unless it is midnight."""
    elapsed = round(days * DAY_SECONDS * 1000)
    if calendar_named(calendar) is None:
        stamp = str(np.datetime64(elapsed, "ms"))
    else:
        try:
            import cftime
        except ImportError:
            return f"{days:.10g} {DATE_UNITS} ({calendar})"
        stamp = cftime.num2date(elapsed, "milliseconds since 1970-01-01", str(calendar)).isoformat()
    return stamp.removesuffix(".000").removesuffix("T00:00:00")


def from_cf(values: Array, units: str, calendar: str | None = None) -> Array | None:
    """Return CF times, such as "hours since 1900-01-01", as dates, or None if the units do not fix them."""
    unit, _, origin = (part.strip() for part in units.partition(" since "))
    calendar = (calendar or "").strip().lower()
    length = 30 * DAY_SECONDS if calendar == "360_day" and unit.startswith("month") else seconds(unit)
    if length is None or not origin or not has_dates(calendar):
        return None
    start = parse(origin)
    if start is None or (start != 0 and (calendar in _OTHERS or origin < "1583")):
        start = _counted(origin, calendar if calendar in (*_OTHERS, "proleptic_gregorian") else "standard")
    return None if start is None else start + np.asarray(values, np.float64) * (length / DAY_SECONDS)
