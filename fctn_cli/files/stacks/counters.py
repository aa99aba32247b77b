"""Channels, slices and stage positions, as microscopes count them in the names of their files."""

import re
from collections.abc import Sequence
from typing import NamedTuple

MOSTLY_THERE = (
    0.6  # of the names that every word and every rest would make: with fewer, the two are not separate counts
)
_DYES = "dapi|hoechst|e?[gcyrb]fp|fitc|tritc|mcherry|tdtomato|cy[357]|bf|dic|brightfield|phase|red|green|blue"

# Regular expressions for a word. The first kind is proof by itself, and the second only if it recurs for other files.
CHANNEL = r"(?:(?<![A-Za-z])(?i:ch(?:an(?:nel)?)?)|Ch(?:an(?:nel)?)?)(?:[-_ =]?\d{1,3}(?!\d)|[A-D](?![A-Za-z]))"
_SHORT_CHANNELS = (
    r"(?<![A-Za-z])w\d[A-Z]{2}[^_./]*",  # MetaMorph's number and name
    # After a row, as in r01c02, c is the column.
    r"(?<![A-Za-z])(?<![rR]\d)(?<![rR]\d\d)(?<![rR]\d\d_)(?<![rR]\d_)[cC]=?\d{1,3}(?!\d)",
    r"(?<![A-Za-z])[wW]\d{1,3}(?!\d)",
    rf"(?<![A-Za-z0-9])(?i:{_DYES})(?![A-Za-z0-9])",
)
_SLICE = r"(?<![A-Za-z])(?i:z|slice|plane)[-_ =]?\d{1,4}(?!\d)"
_POSITION = r"(?<![A-Za-z])(?i:position|pos|xy|site|tile|s)[-_ =]?\d{1,4}(?!\d)"


class Count(NamedTuple):
    """What some names count: each one's word, such as ch01, and what is left of the name without it."""

    words: list[str]
    rests: list[str]


def channels(names: Sequence[str]) -> Count | None:
    counts = (_count(names, CHANNEL, least_rests=1), *(_count(names, each) for each in _SHORT_CHANNELS))
    return next(filter(None, counts), None)


def slices(names: Sequence[str], least_rests: int) -> Count | None:
    return _count(names, _SLICE, least_rests)


def positions(names: Sequence[str]) -> Count | None:
    return _count(names, _POSITION)


def _count(names: Sequence[str], word: str, least_rests: int = 2) -> Count | None:
    """Return the words, if every name has one, and the names are mostly each word with each rest."""
    found = [re.findall(word, name) for name in names]
    if not all(found):
        return None
    words = [each[-1] for each in found]
    rests = [_without(name, word, own) for name, own in zip(names, words, strict=True)]
    kinds, others = len(set(words)), len(set(rests))
    whole = len(set(names)) > MOSTLY_THERE * kinds * others
    return Count(words, rests) if kinds > 1 and others >= least_rests and whole else None


def _without(name: str, word: str, own: str) -> str:
    """A folder's name may repeat the word."""
    return re.sub(word, lambda match: "" if match[0].lower() == own.lower() else match[0], name)
