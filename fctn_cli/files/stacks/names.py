"""Dates, bands and layers, as the names of products spell them. A name is a path within the stack's folder."""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import pairwise

from fctn_cli.errors import InputError

_EPOCH = datetime(1970, 1, 1)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_YEAR = r"(?P<Y>(?:1[89]|2[01])\d\d)"
_CLOCK = r"(?P<H>[01]\d|2[0-3])[-:_.h]?(?P<M>[0-5]\d)(?:[-:_.]?(?P<S>[0-5]\d))?"
_TIME = rf"(?:(?:T|[-_. ]?(?!(?:19|20)\d\d[-_.]\d\d[-_.]\d\d)){_CLOCK}|(?:T|(?=\d))(?P<h>[01]\d|2[0-3]))?"
# The first spelling that a name has is taken.
_SPELLINGS = [
    re.compile(spelling)
    for spelling in (
        rf"(?<![A-Za-z0-9])[A-Z]{_YEAR}(?P<j>\d{{3}})(?:19|20)\d\d[0-3]\d\d(?!\d)",  # ocean colour: first and last day
        rf"(?<=AST_[A-Z\d]{{2}})[A-Z\d]*_00\d(?P<m>\d\d)(?P<d>\d\d){_YEAR}{_CLOCK}(?!\d)",  # ASTER, after its version
        rf"(?<=_s){_YEAR}(?P<j>\d{{3}}){_CLOCK}\d_e",  # GOES
        rf"L[COTEM]\d{{7}}{_YEAR}(?P<j>\d{{3}})[A-Z]{{3}}",  # Landsat, before the collections
        rf"(?<!\d){_YEAR}(?:(?P<gap>[-_.]?)(?P<m>\d\d)(?P=gap)(?P<d>\d\d)|(?P<j>\d{{3}})){_TIME}(?!\d)",
        rf"(?<!\d){_YEAR}[-_./](?P<m>\d\d?)[-_./](?P<d>\d\d?)(?!\d)",
        rf"(?<![^/]){_YEAR}/(?P<j>\d{{3}})(?=/)",
        rf"(?<!\d){_YEAR}-(?P<j>\d{{3}})(?!\d)",  # ISO's ordinal date
        rf"(?<!\d)(?P<d>\d\d?)[-_ ]?(?P<b>(?i:{'|'.join(_MONTHS)}))[-_ ]?{_YEAR}(?!\d)",
    )
]
_MONTH = re.compile(rf"(?<!\d){_YEAR}[-.](?P<m>\d\d)(?![-_.]?\d)")
_YEAR_LAST = re.compile(rf"(?<!\d)(?P<a>\d\d)(?P<gap>[-_.]?)(?P<b>\d\d)(?P=gap){_YEAR}(?!\d)")
# These products give the time of acquisition first, and that of processing after it.
_ACQUISITION_FIRST = re.compile(r"(?<![a-z0-9])(s[1235][a-dp]|l[cotem]?0?\d|a\d{7}|landsat|sentinel)", re.IGNORECASE)

_NUMBERED = r"(?:B|band[-_ ]?)\d{1,3}A?(?:_VCID_\d)?"
_WORDS = (  # in the order of their wavelengths
    *("coastal", "blue", "green", "yellow", "red", "rededge", "rededge1", "rededge2", "rededge3", "nir", "nir08"),
    *("nir09", "cirrus", "swir", "swir1", "swir16", "swir2", "swir22", "lwir11", "lwir12", "hh", "hv", "vh", "vv"),
)
_LAYERS = (
    "QA_PIXEL|SCL|Fmask|MSK|mask|cloudmask|QA|QC|BQA|udm2?|TCI|PVI|AOT|WVP|[SV][ZA]A|thumb|thumbnail|browse"
    "|cfmask|sr_aerosol|sr_atmos_opacity|(?:sensor|solar)_(?:azimuth|zenith)"  # Landsat from ESPA
)
# Pairs of sensors, and the last band number on which they agree.
_SENSORS = ((r"L[TE]0[457]_", r"L[CO]0[89]_", 0), (r"HLS\.L30", r"HLS\.S30", 4))

_FIELDS = {
    "%Y": r"(?P<Y>\d{4})",
    "%y": r"(?P<y>\d\d)",
    "%j": r"(?P<j>\d{3})",
    "%b": r"(?P<b>[A-Za-z]{3})",
    **{f"%{letter}": rf"(?P<{letter}>\d\d?)" for letter in "mdHMS"},
    "{band}": r"(?P<band>[^/]+?)",
    "{date}": r"(?P<date>\d[\dT:.-]*\d)",
    "?": "[^/]",
}


def natural(text: str) -> tuple[list[str | int], str]:
    """Sort frame2 before frame10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", text.lower())], text


def numbered(count: int, suffix: str) -> list[str]:
    return [f"frame{index:0{max(4, len(str(count)))}}{suffix}" for index in range(count)]


def word_in(name: str, words: str) -> str | None:
    """Return the last whole word of a name that the regular expression `words` matches."""
    found = re.findall(rf"(?<![A-Za-z0-9])(?:{words})(?![A-Za-z0-9])", name, re.IGNORECASE)
    return found[-1] if found else None


def layer_of(name: str) -> str | None:
    """Return, in upper case, the word that marks a file as quality flags, angles or a preview."""
    file = name.rpartition("/")[2]
    word = word_in(file, "QA_PIXEL|SCL|Fmask") or word_in(name, _LAYERS)
    return word and word.upper()


def bands_of(names: Sequence[str]) -> list[str | None]:
    """Return each name's band: a numbered one such as B8A, or if no name has that, a word such as nir."""
    numbered = [word_in(name, _NUMBERED) for name in names]
    return numbered if any(numbered) else [word_in(name, "|".join(_WORDS)) for name in names]


def band_key(band: str) -> tuple[int, str]:
    """Tell bands apart and put them in order: B2, b02 and SR_B2 are one band, and B8A follows B08."""
    if number := re.fullmatch(r"(?:S[RT]_)?(?:B|band|ch(?:an(?:nel)?)?|c|w)[-_ =]?(\d+)(.*)", band, re.IGNORECASE):
        return int(number[1]), number[2].lower()
    return 1000 + (_WORDS.index(band.lower()) if band.lower() in _WORDS else len(_WORDS)), band.lower()


def _days(fields: dict[str, str | None]) -> float | None:
    """Return the date in `DATE_UNITS`, or None if there is no such day."""
    given = {name: int(text) for name, text in fields.items() if text and text.isdecimal()}
    try:
        if month := fields.get("b"):
            given["m"] = _MONTHS.index(month.lower()) + 1
        year = given["Y"] if "Y" in given else 1969 + (given["y"] - 69) % 100
        moment = datetime(year, given.get("m", 1), given.get("d", 1), given.get("H", given.get("h", 0)))
        moment = moment.replace(minute=given.get("M", 0), second=given.get("S", 0))
        moment += timedelta(days=given.get("j", 1) - 1)
    except (KeyError, ValueError, OverflowError):
        return None
    return (moment - _EPOCH) / timedelta(days=1) if moment.year == year else None


def _outwards(name: str) -> Iterator[str]:
    """Yield the file's own name, each folder's from the innermost, and the whole path."""
    yield from reversed(name.split("/"))
    yield name


def dates_in(name: str) -> list[float]:
    """Return the dates that a name spells year first, from left to right."""
    for spellings in (_SPELLINGS, [_MONTH]):
        for part in _outwards(name):
            for spelling in spellings:
                days = [_days(match.groupdict()) for match in spelling.finditer(part)]
                if found := [day for day in days if day is not None]:
                    return found
    return []


def _year_last(name: str, order: str) -> float | None:
    match = next(filter(None, map(_YEAR_LAST.search, _outwards(name))), None)
    return match and _days({"Y": match["Y"], order[0]: match["a"], order[1]: match["b"]})


def has_date(name: str) -> bool:
    return bool(dates_in(name)) or any(_year_last(name, order) is not None for order in ("dm", "md"))


def dates_of(names: Sequence[str]) -> list[float | None]:
    """Return each name's date, where all the names together leave one reading. Refuse them if they leave two."""
    found = [dates_in(name) for name in names]
    if not all(found):
        readings = [[_year_last(name, order) for name in names] for order in ("dm", "md")]
        day_first, month_first = (sum(day is not None for day in reading) for reading in readings)
        if max(day_first, month_first) > max(sum(map(bool, found)), len(names) / 2):
            if day_first != month_first or readings[0] == readings[1]:
                return readings[month_first > day_first]
            if len(names) > 1 and all(len(set(reading)) == 1 for reading in readings):
                return [None] * len(names)  # one session's date, which orders nothing
            name = next(name for name, one, other in zip(names, *readings, strict=True) if one != other)
            gap = match["gap"] if (match := _YEAR_LAST.search(name)) else "-"
            raise InputError(
                f"The date in {name} can be read in two ways, with the day or the month first. "
                f"Say which with --name-pattern '%d{gap}%m{gap}%Y' or '%m{gap}%d{gap}%Y'."
            )
    unknown = [(days, name) for days, name in zip(found, names, strict=True) if len(days) > 1]
    if not all(found) or len(unknown) < len(names) or all(map(_ACQUISITION_FIRST.search, names)):
        return [days[0] if days else None for days in found]
    if len({days[0] for days in found}) == 1:  # such as the date of a download
        return [days[1] if len({days[1] for days in found}) > 1 else days[0] for days in found]
    for (earlier, _), (later, name) in pairwise(sorted(unknown)):
        if later[1] < earlier[1]:
            raise InputError(
                f"{name} has two dates, which put the files in different orders. "
                "Show which is the scene's with --name-pattern, such as '%Y%m%d_????????'."
            )
    return [days[0] for days in found]


class Pattern:
    """The value of --name-pattern: strftime's codes, {date}, {band}, * and ?, found anywhere in a name."""

    def __init__(self, text: str) -> None:
        parts = re.findall(r"%.?|\{\w*\}|.", text)
        if odd := next((part for part in parts if part not in _FIELDS and (len(part) > 1 or part == "%")), None):
            raise InputError(f"--name-pattern has {odd}, which is none of {' '.join(_FIELDS)} *.")
        fields = [part for part in parts if part in _FIELDS and part != "?"]
        self.has_band, self.has_date = "{band}" in fields, bool({"%Y", "%y", "{date}"}.intersection(fields))
        if len(set(fields)) < len(fields) or not fields or (set(fields) - {"{band}"} and not self.has_date):
            raise InputError(f"--name-pattern {text} needs a year or {{band}}, each code once. Write * for the rest.")
        pieces = [] if parts[0] == "{band}" else ["*"]
        pieces += parts + ([] if parts[-1] == "{band}" else ["*"])
        expression = "(?:.*/)?"
        for index, part in enumerate(pieces):
            following = next((later for later in pieces[index + 1 :] if later in fields), None)
            if part == "*":  # a band is as short as it can be, and a date is the first that fits
                expression += "[^/]*" if following == "{band}" else ".*?" if following is None else "[^/]*?"
                expression += r"(?<!\d)" if following != "{band}" and pieces[index + 1 :][:1] == [following] else ""
            elif part in ("%m", "%d", "%H", "%M", "%S") and {pieces[index - 1], pieces[index + 1]} & set(fields):
                expression += _FIELDS[part].replace(r"\d?", r"\d")  # with no separator, both digits are written
            else:
                expression += _FIELDS.get(part) or re.escape(part)
        self._expression = re.compile(expression + r"(?:\.[A-Za-z]\w*)*")

    def read(self, name: str) -> tuple[float | None, str | None] | None:
        """Return the date and band, or None if the name does not fit."""
        if (match := self._expression.fullmatch(name)) is None:
            return None
        fields = match.groupdict()
        day = next(iter(dates_in(fields["date"])), None) if "date" in fields else _days(fields)
        if self.has_date and day is None:
            raise InputError(f"By --name-pattern, {name} has a date that does not exist. Check the pattern.")
        return day, fields.get("band")


def clashing_sensors(files: Sequence[tuple[str, str]]) -> tuple[str, str] | None:
    """Given names and their bands, return two whose sensors mean different things by the same band number."""
    for one, other, agreed in _SENSORS:
        first = {band_key(band): name for name, band in files if re.search(one, name)}
        for name, band in files:
            if re.search(other, name) and band_key(band) in first and band_key(band)[0] > agreed:
                return first[band_key(band)], name
    return None
