"""Reads a TOML file, however it was saved, or says what is wrong with it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from fctn_cli.errors import InputError

MOST_BYTES = 1 << 24  # more is a data file that was given by mistake
# UTF-32 comes first, because one of its marks begins with one of UTF-16's.
MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
BACKSLASH_ADVICE = "In double quotes a backslash is an escape: write paths with / or in single quotes."
# What a line that TOML refuses most likely means.
ADVICE = {
    r"^```": "Remove the lines of backticks that came with the copied text.",
    r"\\": BACKSLASH_ADVICE,
    r"[“”‘’„]": 'Replace its curly quotes with straight ones (").',
    r"[\xa0\u2000-\u200b\u202f\ufeff]": "It holds a no-break or invisible space: type the line again.",
    r"^\s*[\w-]+\s*:": "Write key = value, with an equals sign.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*\d+,\d": "Write a decimal as 0.5, and a list as [1, 2].",
    r"[=\[,]\s*\.\d": "Write a zero before a decimal point, as in 0.5.",
    r"=[\s\[]*(?!true|false)\d*[A-Za-z./*~]": 'Put text in quotes, as in solver = "exact".',
}


def read_toml(path: Path) -> dict[str, Any]:
    text = re.sub(r"\r+\n|\r", "\n", _decode(path)).lstrip("\ufeff").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        advice = next((words for pattern, words in ADVICE.items() if re.search(pattern, line)), "Correct it there.")
        if re.search("overwrite|twice", str(error)):
            advice = "Give each key and table once."
        raise InputError(f"{path} is not valid TOML: {error}. {advice}") from None


def _decode(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Give the path of a TOML file.") from None
    encoding = next((name for name, marks in MARKS.items() if data.startswith(marks)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 without a mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if len(data) > MOST_BYTES or "\0" in data.decode(encoding, "replace"):
        raise InputError(f"{path} is not a text file. Give a TOML config, which names the data as its input.")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path} is not UTF-8 or UTF-16: line {line} is in another encoding, such as ANSI. Save it as UTF-8."
        ) from None
