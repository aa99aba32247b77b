"""The name of a result, as far as formats decide it, before its input is opened."""

import os
from pathlib import Path

from fctn_cli.errors import InputError
from fctn_cli.files.downloads import bare_name
from fctn_cli.files.header import Header
from fctn_cli.files.output import output_header
from fctn_cli.files.registry import FORMATS, format_of_input, input_suffixes, suffix_of

FALLBACK_SUFFIX = ".h5"  # its format holds any result


def is_store(path: Path) -> bool:
    """Whether `path` is a folder whose files are the chunks of one dataset."""
    return os.path.isdir(path) and format_of_input(path).is_store


def stem_of(path: Path) -> str:
    """The name of an input without its format's suffix. A folder of scenes has none, whatever dots it holds."""
    if path.is_dir() and not is_store(path):
        return path.name
    name = bare_name(path)
    suffix = suffix_of(Path(name))
    return name if name != path.name and suffix not in input_suffixes() else name[: len(name) - len(suffix)]


def suffix_like(path: Path) -> str:
    """The suffix for the result of the input `path`."""
    suffix = suffix_of(Path(bare_name(path)))
    entries = [format_of_input(path)] if os.path.isdir(path) else [each for each in FORMATS if suffix in each.suffixes]
    return entries[0].result_suffix(suffix) if entries else FALLBACK_SUFFIX


def suffix_named(word: str) -> str | None:
    """The suffix that `word` asks for, as an extension or a format's name, if fctn writes that format."""
    suffix = "." + word.lower().lstrip(".")
    written = (each for each in FORMATS if not each.written_as)
    return next((each.result_suffix(suffix) for each in written if suffix in (*each.suffixes, f".{each.name}")), None)


def suffix_holding(header: Header, suffix: str) -> str:
    """`suffix`, unless its format cannot hold such a result."""
    try:
        output_header("result" + suffix, header)
    except InputError:
        return FALLBACK_SUFFIX
    return suffix
