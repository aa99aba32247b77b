"""fctn summary"""

import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from fctn_cli.cli.process import prepare_libraries
from fctn_cli.cli.progress import log, start_logging
from fctn_cli.errors import InputError, printable

PLOT_SUFFIXES = (".png", ".pdf", ".svg")
COLUMNS = {
    "mpsnr": ("MPSNR", "{:.2f}"),
    "mssim": ("MSSIM", "{:.4f}"),
    "held_out_error": ("held-out", "{:.4g}"),
    "ratio": ("ratio", "{:.1f}"),
    "seconds": ("seconds", "{:.1f}"),
    "warnings": ("warnings", "yes"),
}
FILE_WIDTH = 1000  # in a file or a pipe, a row stays on one line


def summary(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Holds reports, in subfolders too.")],
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="The table (default FOLDER/summary.csv).")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="The plot (default FOLDER/summary.png).")] = None,
) -> None:
    """Gather reports into a table, a CSV file and a plot of quality against what was swept, and against time."""
    prepare_libraries(1)
    from fctn_cli.jobs.reports.summary import CSV_NAME, PLOT_NAME, gather, write_csv
    from fctn_cli.jobs.reports.summary_plot import draw_summary

    start_logging(quiet=False)
    rows = gather(folder)
    csv, plot = csv or folder / CSV_NAME, plot or folder / PLOT_NAME
    _check_target("--csv", csv, (".csv",))
    _check_target("--plot", plot, PLOT_SUFFIXES)
    _print_table(rows)
    write_csv(csv, rows)
    if draw_summary(plot, rows):
        log.info("Wrote %s and %s.", csv, plot)
    else:
        log.info("Wrote %s. There is no plot, as no job has a score or a held-out error.", csv)


def _check_target(flag: str, path: Path, suffixes: tuple[str, ...]) -> None:
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"{flag} is {path}, but should be a file whose name ends in {' or '.join(suffixes)}.")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK | os.X_OK)):
        raise InputError(f"The folder {path.parent} is missing or not writable. Choose another place with {flag}.")


def _print_table(rows: list[dict[str, Any]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from fctn_cli.jobs.reports.summary import varying

    columns = {key: (key, "{}") for key in ("input", "command", *varying(rows))}
    columns |= {key: column for key, column in COLUMNS.items() if key in rows[0]}
    table = Table(box=None, pad_edge=False)
    for key, (title, _) in columns.items():
        table.add_column(title, justify="right" if key in COLUMNS else "left", overflow="fold")
    for row in rows:
        cells = ("" if row[key] is None else form.format(row[key]) for key, (_, form) in columns.items())
        # As Text, a name is not searched for markup or emoji codes.
        table.add_row(*(Text(printable(cell)) for cell in cells))
    Console(width=None if sys.stdout.isatty() else FILE_WIDTH).print(table)
    for row in rows:
        for line in (row.get("warnings") or "").splitlines():
            print(f"Warning for {printable(row['name'])}: {line}")
