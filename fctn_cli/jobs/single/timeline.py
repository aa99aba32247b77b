"""--every: regular dates join the time axis as dates that were lost, and the result is taken at them."""

import calendar
import math
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Grid, Region, extent, spelled_out
from fctn_cli.cube import DATE_UNITS, ROUNDING, Axis
from fctn_cli.errors import InputError
from fctn_cli.files import Header
from fctn_cli.files.joint import each_part
from fctn_cli.files.labels import dates
from fctn_cli.files.redating import redated
from fctn_cli.jobs.single.survey import Survey
from fctn_cli.options import period_of

UNIT_DAYS = {"min": 1 / 1440, "h": 1 / 24, "d": 1.0, "w": 7.0}
UNIT_MONTHS = {"M": 1, "y": 12}
MOST_DATES = 20_000  # fifty years of days; more is a slip in the unit
MILLISECOND = 1e-3 / dates.DAY_SECONDS


class _Taken:
    """A grid's pictures at these `indices` along one axis, and missing ones where an index is −1."""

    def __init__(self, grid: Grid, axis: int, indices: Array) -> None:
        self._grid, self._axis, self._indices = grid, axis, indices
        self.shape, self.dtype = (*grid.shape[:axis], len(indices), *grid.shape[axis + 1 :]), grid.dtype

    def __getitem__(self, region: Region, /) -> Array:
        region, axis = spelled_out(region, self.shape), self._axis
        values, wanted = np.full(extent(region), np.nan, self.dtype), self._indices[region[axis]]
        # In runs that are no longer than the answer, however far apart the pictures lie.
        runs = np.where(wanted < 0, -1, wanted // max(len(wanted), 1))
        for run in np.unique(runs[runs >= 0]):
            own = wanted[runs == run]
            part = self._grid[(*region[:axis], slice(int(own.min()), int(own.max()) + 1), *region[axis + 1 :])]
            np.moveaxis(values, axis, 0)[runs == run] = np.moveaxis(part, axis, 0)[own - own.min()]
        return values


@dataclass(frozen=True)
class Timeline:
    """The dates of a restoration: the input's, and those of --every. Without that flag, nothing changes."""

    axes: tuple[Axis, ...]  # canonical, with all the dates
    days: tuple[float, ...] = ()  # of the result, if they are not the input's
    _axis: int = 0
    _sampled: Any = None  # where on the whole axis each of the input's dates lies
    _regular: Any = None  # and each of the result's
    _calendar: str | None = None

    @classmethod
    def of(cls, header: Header, every: str | None, name: str) -> "Timeline":
        axes = header.labelled_axes
        if every is None:
            return cls(axes)
        axis = next((index for index, each in enumerate(axes) if each.units == DATE_UNITS and index > 1), None)
        if axis is None:
            raise InputError(
                f"--every needs dates, and {name} has none. "
                "Give it a time coordinate, or for a folder, show with --name-pattern where its names have them."
            )
        given = np.array(axes[axis].coordinates)
        if len(np.unique(given)) < len(given):
            raise InputError(f"--every needs each date once, and {name} has one twice. Remove or merge one.")
        days = _regular_days(given.min(), given.max(), every, header.calendar)
        # A satellite passes a few seconds earlier or later. A second picture so close to the first would add nothing.
        order = np.argsort(given)
        nearest = given[order][np.searchsorted((given[order][1:] + given[order][:-1]) / 2, days)]
        taken = np.where(np.abs(nearest - days) <= ROUNDING * np.diff(days).min(), nearest, days)
        every_day = np.union1d(given, taken)
        joined = (*axes[:axis], replace(axes[axis], coordinates=tuple(every_day.tolist())), *axes[axis + 1 :])
        places = every_day.searchsorted(given), every_day.searchsorted(taken)
        return cls(joined, tuple(days.tolist()), axis, *places, header.calendar)

    def spread(self, grid: Grid) -> Grid:
        """From the input's dates to all."""
        return _Taken(grid, self._axis, self._sources) if self.days else grid

    def surveyed(self, facts: Survey) -> Survey:
        """The survey of a grid that is spread, given that of the grid."""
        if not self.days:
            return facts
        means = _Taken(facts.means, self._axis - 2, self._sources)[()]
        return replace(facts, means=np.where(np.isnan(means), facts.means.mean(self._axis - 2, keepdims=True), means))

    def sampled(self, grid: Grid) -> Grid:
        """From all dates to the input's."""
        return _Taken(grid, self._axis, self._sampled) if self.days else grid

    def regular(self, grid: Grid) -> Grid:
        """From all dates to the result's."""
        return _Taken(grid, self._axis, self._regular) if self.days else grid

    def header(self, header: Header, path: Path | None = None) -> Header:
        """The header for a result that goes to `path`, given the one at the input's dates."""
        return each_part(header, lambda part: redated(part, self.days, path)) if self.days else header

    def notes(self, header: Header) -> list[str]:
        """What to tell the user, given the input's header."""
        if not self.days:
            return []
        first, last = (dates.text(day, self._calendar) for day in (self.days[0], self.days[-1]))
        new = len(np.setdiff1d(self._regular, self._sampled))
        alone = " Variables that are not restored are left out." * bool(header.dataset)
        return [f"The result has {len(self.days)} dates from {first} to {last}, of which {new} are new.{alone}"]

    def report(self) -> dict[str, Any]:
        return {"dates": [dates.text(day, self._calendar) for day in self.days]} if self.days else {}

    @property
    def _sources(self) -> Array:
        sources = np.full(len(self.axes[self._axis].coordinates or ()), -1)
        sources[self._sampled] = np.arange(len(self._sampled))
        return sources


def _regular_days(first: float, last: float, every: str, calendar_name: str | None) -> Array:
    count, unit = period_of(every)
    step = count * UNIT_DAYS[unit] if unit in UNIT_DAYS else count * UNIT_MONTHS[unit] * 28  # no month is shorter
    span = " to ".join(dates.text(day, calendar_name) for day in (first, last))
    if (most := math.floor((last + MILLISECOND - first) / step) + 1) > MOST_DATES:
        raise InputError(f"--every {every} would give {most:,} dates from {span}. Choose a longer step.")
    if unit in UNIT_DAYS:
        days = first + step * np.arange(most)
    else:
        days = np.array(
            [_months_later(first, round(k * count * UNIT_MONTHS[unit]), calendar_name) for k in range(most)]
        )
    if len(days := days[days <= last + MILLISECOND]) < 2:
        raise InputError(f"--every {every} is longer than the series, which runs from {span}. Choose a shorter step.")
    return np.asarray(days)


def _months_later(day: float, months: int, calendar_name: str | None) -> float:
    """The same day of a later month, or that month's last day if it is too short."""
    epoch: Any = datetime(1970, 1, 1)
    if calendar_name:
        import cftime

        epoch = cftime.datetime(1970, 1, 1, calendar=calendar_name)
    moment = epoch + timedelta(days=day)
    year, month = divmod(12 * moment.year + moment.month - 1 + months, 12)
    start = moment.replace(year=year, month=month + 1, day=1)
    length = start.daysinmonth if calendar_name else calendar.monthrange(year, month + 1)[1]
    return float((start.replace(day=min(moment.day, length)) - epoch) / timedelta(days=1))
