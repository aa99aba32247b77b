"""Put the members of a stack in order: each at its dates and its band."""

import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from fctn_cli.cube import DATE_UNITS
from fctn_cli.errors import InputError
from fctn_cli.files.labels import dates
from fctn_cli.files.stacks import names
from fctn_cli.files.stacks.candidates import listed, wanted_bands
from fctn_cli.files.stacks.members import Member
from fctn_cli.files.stacks.request import StackRequest

Days = tuple[float, ...]


@dataclass(frozen=True)
class Order:
    """The time and band axes of a stack, and each member's indices along them."""

    days: Days | None
    bands: list[str]  # none if the files are not one for each band
    times: list[list[int]]
    band_of: list[int]  # in a stack with slices, band × their number + slice
    depths: tuple[str, ...] = ()  # the slices' words, if the files are one for each

    def layer(self, number: int) -> tuple[int | None, int | None]:
        """Return the band and the slice for an item of `band_of`, where the stack has those axes."""
        band, depth = divmod(number, len(self.depths) or 1)
        return band if self.bands else None, depth if self.depths else None

    @property
    def layers(self) -> list[str]:
        """What each file of one date is called."""
        return [" ".join(words) for words in product(*filter(None, (self.bands, self.depths))) if words]

    @property
    def length(self) -> int:
        return 1 + max(map(max, self.times))


def arrange(request: StackRequest, members: list[Member]) -> Order:
    labels = {names.band_key(member.band): member.band for member in reversed(members) if member.band}
    asked = dict.fromkeys(map(names.band_key, wanted_bands(request)[0]))
    keys = [key for key in asked or sorted(labels) if key in labels] if len(labels) > 1 else []
    bands = [labels[key] for key in keys]
    band_of = [keys.index(names.band_key(member.band or "")) if keys else 0 for member in members]
    depths = tuple(sorted({member.depth for member in members if member.depth}, key=names.natural))
    if depths:
        band_of = [
            band * len(depths) + depths.index(str(each.depth)) for band, each in zip(band_of, members, strict=True)
        ]
    layers = (len(bands) or 1) * (len(depths) or 1)
    days, source = _dates(request, members, layers)
    order = _by_date(members, days, bands, band_of) if days else None
    if order is None:
        order, source = _by_name(members, bands, band_of, layers), ""
    order = replace(order, depths=depths)
    _describe(request, members, order, source)
    return order


def _own_dates(member: Member) -> Days | None:
    header, axis = member.header, member.time_axis
    if axis is not None and header.coordinate_units[axis] == DATE_UNITS:
        return header.coordinates[axis]
    if header.date is None or member.steps > 1:
        return None
    # The coverage of a daily product can begin on the evening before the day that it is named for.
    eve = [day for day in names.dates_in(member.name)[:1] if 0 < math.floor(day) - header.date < 0.5]
    return (eve[0] if eve else header.date,)


def _numbered(members: list[Member]) -> bool:
    """Whether these are plain frames, whose names differ only in digits that need not be dates."""
    return _plain(members) and len({re.sub(r"\d+", "0", member.rest or member.name) for member in members}) == 1


def _one_session(members: list[Member], days: list[Days]) -> bool:
    """Whether these are plain frames of one day, whose date was never meant to tell them apart."""
    return _plain(members) and len({math.floor(own[0]) for own in days}) == 1


def _plain(members: list[Member]) -> bool:
    return len({None if m.rest else m.band for m in members}) == 1 and not any(
        m.mapped or m.time_axis is not None for m in members
    )


def _dates(request: StackRequest, members: list[Member], layers: int) -> tuple[list[Days] | None, str]:
    """Return each member's dates, and where they came from: the pattern, or else the file, or else its name."""
    if all(member.day is not None and member.steps == 1 for member in members):
        return [(member.day or 0.0,) for member in members], "--name-pattern"
    found = list(map(_own_dates, members))
    if len(set(found)) == 1 and len(members) > layers and members[0].steps == 1:
        stamp, found = found[0], [None] * len(members)  # one date in every file is not that of the scenes
        if stamp and not any(names.has_date(member.name) for member in members):
            found = [stamp] * len(members)
    source = "the files" if all(found) else "the files and their names" if any(found) else "the names"
    if not all(found):
        named = names.dates_of([member.name for member in members])
        for index, (member, day) in enumerate(zip(members, named, strict=True)):
            found[index] = found[index] or (None if day is None or member.steps > 1 else (day,))
    if all(found):
        return [days for days in found if days], source
    if sum(map(bool, found)) > len(members) / 2 and not _numbered(members):
        raise InputError(
            f"{members[found.index(None)].name} has no date, and other files in {request.path.name} have. "
            "Move it away, or choose the scenes with a quoted glob or --name-pattern."
        )
    return None, ""


def _by_date(members: list[Member], days: list[Days], bands: list[str], band_of: list[int]) -> Order | None:
    """A series has one scene a day, unless most days have several, or time axes or a pattern give the hour."""
    if _plain(members) and all(member.rest and member.day is None for member in members):
        # A microscope takes the channels and slices of one time in turn, so they share the date of the first.
        firsts: dict[str, Days] = {}
        for member, own in zip(members, days, strict=True):
            firsts[member.scene] = min(own, firsts.get(member.scene, own))
        days = [firsts[member.scene] for member in members]
    moments = {(day, band) for own, band in zip(days, band_of, strict=True) for day in own}
    crowds = Counter((math.floor(day), band) for day, band in moments).values()
    exact = all(member.time_axis is not None or member.day is not None for member in members)
    daily = not exact and sum(count > 1 for count in crowds) <= len(crowds) / 2
    keys = [[math.floor(day) if daily else round(1000 * dates.DAY_SECONDS * day) for day in own] for own in days]
    taken: dict[tuple[int, int], tuple[Member, float]] = {}
    earliest: dict[int, float] = {}
    for member, band, own_keys, own_days in zip(members, band_of, keys, days, strict=True):
        for key, day in zip(own_keys, own_days, strict=True):
            if (key, band) in taken:
                if member.day is None and (_numbered(members) or _one_session(members, days)):
                    return None
                raise _twice(member, day, *taken[key, band])
            taken[key, band], earliest[key] = (member, day), min(day, earliest.get(key, day))
    index = {key: place for place, key in enumerate(sorted(earliest))}
    times = [[index[key] for key in own] for own in keys]
    return Order(tuple(earliest[key] for key in index), bands, times, band_of)


def _twice(member: Member, day: float, other: Member, other_day: float) -> InputError:
    date = dates.text(day if day == other_day else math.floor(day), member.header.calendar)
    if other is member:
        return InputError(f"{member.name} has the date {date} twice. Remove one of the two from its time axis.")
    way = "or if they are different bands, give the words that tell them apart to --bands"
    if day != other_day:
        way = "or keep both with a --name-pattern that has the time, such as '%Y%m%dT%H%M%S'"
    return InputError(f"{other.name} and {member.name} are two scenes of one date, {date}. Remove or merge one, {way}.")


def _by_name(members: list[Member], bands: list[str], band_of: list[int], layers: int) -> Order:
    """Files whose names differ only in the band are one scene."""
    starts: dict[str, int] = {}
    times, length = [], 0
    for member in members:
        scene = member.scene if layers > 1 else member.name
        if scene not in starts:
            starts[scene], length = length, length + member.steps
        times.append(list(range(starts[scene], starts[scene] + member.steps)))
    if len(members) == layers > 1 and len({member.steps for member in members}) == 1:
        times = [list(range(member.steps)) for member in members]  # one file for each band, however it is named
    if len({(own[0], band) for own, band in zip(times, band_of, strict=True)}) < len(members):
        raise InputError(f"A scene beside {members[0].name} has a band twice. Choose with a quoted glob.")
    return Order(None, bands, times, band_of)


def _day(days: float, calendar: str | None) -> str:
    return dates.text(days, calendar).partition("T")[0]


def _describe(request: StackRequest, members: list[Member], order: Order, source: str) -> None:
    what = f"{len(members)} {'files' if request.quality is None else 'masks'} of {request.path.name}"
    bands = f" and {len(order.bands)} bands ({listed(order.bands)})" if order.bands else ""
    bands += f" and {len(order.depths)} slices" if order.depths else ""
    own = members[0].header.calendar
    if days := order.days:
        span = " to ".join(dict.fromkeys(_day(day, own) for day in (days[0], days[-1])))
        if source == "the names" and len(names.dates_in(members[0].name)) > 1:
            source = f"the names, so that {members[0].name} is of {dates.text(days[order.times[0][0]])}"
        request.notes.append(f"Stacking {what} as {len(days)} dates ({span}){bands}. The dates come from {source}.")
    elif bands or members[0].mapped or names.has_date(members[0].name):
        request.notes.append(
            f"Stacking {what} in the order of their names, as {order.length} scenes{bands}. "
            "To use dates, show where they stand with --name-pattern."
        )
    present = np.zeros((order.length, max(len(order.layers), 1)), bool)
    for times, band in zip(order.times, order.band_of, strict=True):
        present[times, band] = True
    if gaps := [
        f"{order.layers[band]} of {_day(days[time], own) if days else f'scene {time + 1}'}"
        for time, band in np.argwhere(~present)
    ]:
        request.notes.append(f"Taking as a gap what has no file: {listed(gaps)}.")
    if clash := names.clashing_sensors([(member.name, member.band) for member in members if member.band]):
        request.warnings.append(
            f"{clash[0]} and {clash[1]} are of sensors that give one band number to different wavelengths, "
            "and are stacked as one band. Take one sensor at a time, with a quoted glob."
        )
