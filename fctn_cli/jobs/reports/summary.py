"""Gathers a folder's reports into rows, and writes them as CSV."""

import csv
import json
import logging
import os
import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeAlias

from fctn_cli.errors import InputError, printable
from fctn_cli.files import atomic_path
from fctn_cli.files.suffixes import is_store
from fctn_cli.jobs.reports.report import Report
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.options import COMMAND_OPTIONS, EXTRA_OUTPUTS, FLAGS, OPERATIONAL

Row: TypeAlias = dict[str, str | float | None]

CSV_NAME, PLOT_NAME = "summary.csv", "summary.png"
MOST_REPORT_BYTES = 1 << 24
SETTINGS = ["command", *(name for name in FLAGS if name not in (*OPERATIONAL, *EXTRA_OUTPUTS))]
FIGURES = (
    "missing_share",
    "mpsnr",
    "mssim",
    "mrse",
    "held_out_error",
    "outlier_share",
    "bytes",
    "ratio",
    "relative_error",
    "coverage",
    "seconds",
    "peak_memory_bytes",
)
MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
# What a spreadsheet would run as a formula, or turn into a number, date, time or truth value.
NOT_TEXT = re.compile(rf"\s*[=+\-@'#].*|[\t\r\n].*|true|false|(?=.*\d)([\d\W]|[etz]|[ap]m|{MONTH})+", re.I | re.S)

log = logging.getLogger("fctn")


def read_report(path: Path) -> Report | None:
    """The report at `path`, or None if there is none or the file is something else."""
    try:
        if not path.is_file() or path.stat().st_size > MOST_REPORT_BYTES:
            return None
        report = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    kinds = {"command": str, "input": str, "fingerprint": str, "settings": dict}
    if not isinstance(report, dict) or not all(isinstance(report.get(key), kind) for key, kind in kinds.items()):
        return None
    figures = [*(report.get(key) for key in FIGURES), report["settings"].get("sr")]
    sound = report["command"] in COMMAND_OPTIONS and all(isinstance(each, int | float | None) for each in figures)
    return report if sound else None


def warnings_of(report: Report) -> list[str]:
    """The doubts about a job's result. A report from before there were any has none."""
    lines = report.get("warnings")
    return [printable(str(line)) for line in lines] if isinstance(lines, list) else []


def gather(folder: Path) -> list[Row]:
    """A row for each report in or below `folder`. All rows have the same keys, and unused settings are left out."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that holds the results.")
    rows = []
    for path in sorted(_json_files(folder)):
        name = path.relative_to(folder)
        if report := read_report(path):
            rows.append(_row(name, report))
        else:
            log.warning("Skipping %s: it is damaged, or not a report of fctn's.", path)
    if not rows:
        raise InputError(f"{folder} holds no reports. Give the folder that fctn batch wrote to.")
    for key in ("input", "mask", "reference"):
        _shorten_paths(rows, key)
    defaults = {key: _cell(Settings.model_fields[key].default) for key in SETTINGS if key != "command"}
    unused = {key for key in rows[0] if all(row[key] in (None, defaults.get(key)) for row in rows)}
    rows.sort(key=lambda row: [_rank(row[key]) for key in ("command", "input", *SETTINGS)])
    return [{key: value for key, value in row.items() if key not in unused} for row in rows]


def varying(rows: list[Row]) -> list[str]:
    """The input and the settings, where they differ between rows."""
    return [key for key in ("input", *SETTINGS) if len({row.get(key) for row in rows}) > 1]


def write_csv(path: Path, rows: list[Row]) -> None:
    # Without the byte-order mark, Excel reads the file in the local code page.
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(rows[0])
        for row in rows:
            writer.writerow(
                f"'{cell}" if isinstance(cell, str) and NOT_TEXT.fullmatch(cell) else cell for cell in row.values()
            )


def _json_files(folder: Path) -> Iterator[Path]:
    """Those that may be reports: none that is hidden, or within a checkpoint or a dataset."""
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if name[0] != "." and not name.endswith(".checkpoint")]
        folders[:] = [name for name in folders if not is_store(Path(parent, name))]
        yield from (Path(parent, name) for name in files if name.endswith(".json") and name[0] != ".")


def _row(name: Path, report: Report) -> Row:
    # A setting that is newer than the report was at its default.
    defaults = {key: Settings.model_fields[key].default for key in COMMAND_OPTIONS[report["command"]]}
    settings = defaults | report["settings"] | {"command": report["command"]}
    row: Row = {"name": name.as_posix().removesuffix(".json"), "input": report["input"]}
    row |= {key: _cell(settings.get(key)) for key in SETTINGS} | {key: report.get(key) for key in FIGURES}
    return row | {"warnings": "\n".join(warnings_of(report)) or None}


def _cell(value: Any) -> str | float | None:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return "×".join(map(str, value)) or None
    return value if isinstance(value, int | float | None) else str(value)


def _rank(cell: str | float | None) -> tuple[str, float]:
    return (cell, 0) if isinstance(cell, str) else ("", -1 if cell is None else cell)


def _shorten_paths(rows: list[Row], key: str) -> None:
    """Drop the folders that all the paths share."""
    paths = [(row, Path(str(row[key])).parts) for row in rows if row[key]]
    levels = zip(*(parts[:-1] for _, parts in paths), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    for row, parts in paths:
        row[key] = str(Path(*parts[shared:]))
