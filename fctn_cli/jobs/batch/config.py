"""A batch's config: which keys there are, and where each may stand."""

import difflib
import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fctn_cli.errors import InputError
from fctn_cli.jobs.batch.config_text import BACKSLASH_ADVICE, read_toml
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.options import COMMAND_OPTIONS, EXTRA_OUTPUTS, FLAGS, OPERATIONAL, as_list, as_list_text

SYNONYMS = {
    "input": ("inputs", "files"),
    "output": ("outputs", "output_folder", "output_dir", "output_directory", "out", "out_dir", "outdir", "results"),
    "format": ("output_format",),
    "options": ("settings", "flags", "defaults", "batch", "job"),
    "grid": ("sweep",),
}
KEYS = {name: name for name in (*Settings.model_fields, *SYNONYMS)} | {
    synonym: name for name, synonyms in SYNONYMS.items() for synonym in synonyms
}
# Words for which the nearest spelling would be the wrong suggestion.
MEANINGS = {"sampling_rate": "sr", "sampling_ratio": "sr", "rate": "sr", "memory": "max_memory"}
SWITCHES = {name for name, field in Settings.model_fields.items() if field.annotation is bool}
BATCH_WIDE = ("overwrite", "quiet", "scheduler")  # these belong to the batch, and not to its jobs
UNSWEPT = {*OPERATIONAL, *EXTRA_OUTPUTS, "format"}
# One value of these is itself a list. A list of datasets is a sweep, and "a,b" takes two together.
LISTS = {name for name, declared in FLAGS.items() if declared.parse in (as_list, as_list_text)} - {"dataset"}
NUMBER_LISTS = {name for name in LISTS if FLAGS[name].parse is as_list and not FLAGS[name].adds_up}


@dataclass(frozen=True)
class Config:
    path: Path  # absolute
    inputs: list[str]
    output: Path
    fixed: dict[str, Any]
    grids: list[dict[str, list[Any]]]

    def points(self) -> Iterator[dict[str, Any]]:
        """Each combination of the swept values."""
        for grid in self.grids:
            for values in itertools.product(*grid.values()):
                yield dict(zip(grid, values, strict=True))


def read_config(path: Path) -> Config:
    document = read_toml(path)
    try:
        return _arranged(path.absolute().parent.resolve() / path.name, document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def path_text(key: str, value: Any) -> str:
    """A path as a config gives it, with Windows's separators and `~` put right."""
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key} is {value!r}, but should be a path in quotes.")
    if any(letter < " " for letter in value):
        raise InputError(f"{key} is {value!r}, which holds a control character. {BACKSLASH_ADVICE}")
    text = value.strip().replace("\\", "/")
    if os.name != "nt" and text[0].isalpha() and text[1:3] == ":/":
        raise InputError(f"{key} is {value}, a path on a Windows drive. Give it relative to the config.")
    return os.path.expanduser(text)


def beside(config: Path, text: str) -> Path:
    return Path(os.path.normpath(config.parent / text))


def _arranged(path: Path, document: dict[str, Any]) -> Config:
    given = _flattened(document)
    tables = given.pop("grid", {})
    tables = tables if isinstance(tables, list) and tables else [tables]
    if not all(isinstance(table, dict) for table in tables):
        raise InputError("grid should be a table. Write [grid], and under it lines such as sr = [0.1, 0.2].")
    grids = [_flattened(table) for table in tables]
    inputs = [item for table in (given, *grids) for item in _listed(table.pop("input", []))]
    if not inputs:
        raise InputError('No input is named. Add a line such as input = "data/*.h5".')
    if not all("command" in given or "command" in grid for grid in grids):
        raise InputError('No command is named. Add a line such as command = "complete" above the first table.')
    output = beside(path, path_text("output", given.pop("output", f"results/{path.stem}")))

    # Outside the grid, a list where one value belongs can only mean a sweep.
    swept = {key: value for key, value in given.items() if not _is_one_value(key, value)}
    fixed = {key: _value(key, value) for key, value in given.items() if key not in swept}
    sweeps = [{key: _sweep(key, values) for key, values in (swept | grid).items()} for grid in grids]
    return Config(path, [path_text("input", item) for item in inputs], output, fixed, sweeps)


def _flattened(table: dict[str, Any]) -> dict[str, Any]:
    """A table's entries and those of its [options], under the names of the settings."""
    entries: dict[str, Any] = {}
    for word, value in table.items():
        spelling = word.strip().lstrip("-").lower().replace("-", "_")
        if spelling == "no_preview" and isinstance(value, bool):
            spelling, value = "preview", not value
        key = _key(word, spelling)
        if key == "options" and not isinstance(value, dict):
            raise InputError(f"{word} should be one table. Write [{word}], and under it lines such as sr = 0.1.")
        for name, item in (_flattened(value) if key == "options" else {key: value}).items():
            if name in entries:
                raise InputError(f"{name} is given twice. Keep one.")
            if isinstance(item, dict) and name != "grid":
                raise InputError(f"{word} should be a value, not a table. Write {word} = ... on one line.")
            entries[name] = item
    return entries


def _key(word: str, spelling: str) -> str:
    if spelling == "report":
        raise InputError("In a batch each report lies beside its result. Leave out report.")
    if spelling in ("shard", "dry_run"):
        raise InputError(f"{word} belongs on the command line. Give it to fctn batch as a flag.")
    if spelling in KEYS:
        return KEYS[spelling]
    known = KEYS | MEANINGS
    close = difflib.get_close_matches(spelling, known, 1, 0.5)
    advice = f"Did you mean '{known[close[0]]}'?" if close else "The keys are command, input, output and the flags."
    raise InputError(f"There is no key {word!r}. {advice}")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _is_one_value(key: str, value: Any) -> bool:
    if not isinstance(value, list):
        return True
    return key in LISTS and not any(isinstance(item, list) or "," in str(item) for item in value)


def _value(key: str, value: Any) -> Any:
    if isinstance(value, bool) and key not in (*SWITCHES, *EXTRA_OUTPUTS):  # it would pass for the number 1
        raise InputError(f"{key} is {str(value).lower()}, but it is not a switch. Give it a value.")
    if key == "command":
        if (command := str(value).strip().lower()) not in COMMAND_OPTIONS:
            raise InputError(f"command is {value!r}, but should be one of {', '.join(COMMAND_OPTIONS)}.")
        return command
    if key in FLAGS and FLAGS[key].parse is as_list_text:
        value = as_list_text(value)
    return value.strip() if isinstance(value, str) and key not in ("mask", "reference") else value


def _sweep(key: str, values: Any) -> list[Any]:
    if key in UNSWEPT:
        raise InputError(f"{key} cannot be swept, as it does not shape a result. Give it one value, above [grid].")
    if values == []:
        raise InputError(f"{key} has no value to sweep. Give it some, or leave it out.")
    alone = key in NUMBER_LISTS and all(isinstance(item, int | float) for item in _listed(values))
    return [_value(key, value) for value in ([values] if alone else _listed(values))]
