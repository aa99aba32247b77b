"""The summary's plot: quality against sampling rate, or against the ratio for compression."""

import math
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Any

from fctn_cli.files import atomic_path
from fctn_cli.files.access.reading import no_warnings, silence
from fctn_cli.jobs.reports.summary import Row, printable, varying

TARGETS = ("rank", "tol", "psnr")  # each kind has its own curve
ALONG_A_CURVE = ("sr", "seed", *TARGETS)
MARKERS, DASHES = "os^Dv", ("-", "--", ":")  # they change with each round of the ten colours
LEGEND_ROWS, LONGEST_LABEL, MOST_TICKS = 20, 70, 10
PANEL_INCHES = 7, 4.4
# Names are shown as they are, whatever dollar signs they hold and whatever the user's matplotlibrc says.
STYLE: Any = {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}


def draw_summary(path: Path, rows: list[Row]) -> bool:
    """Draw a panel for each command. Return False, and draw nothing, if no row has a score."""
    panels = defaultdict(list)
    for row in rows:
        if row.get("mpsnr") is not None and _across(row) > 0:
            panels[str(row["command"])].append(row)
    if not panels:
        return False
    silence("matplotlib")  # with a read-only home it falls back on a temporary folder, and says so at length
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE), no_warnings():
        figure = Figure((PANEL_INCHES[0], PANEL_INCHES[1] * len(panels)))
        figure.subplots_adjust(hspace=0.3)
        for place, (command, members) in enumerate(panels.items(), 1):
            _draw_panel(figure.add_subplot(len(panels), 1, place), command, members)
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=120, bbox_inches="tight")
    return True


def curves(rows: list[Row]) -> dict[str, dict[float, float]]:
    """For each label, the mean MPSNR over the seeds at each place along the horizontal axis."""
    keys = [key for key in varying(rows) if key not in ALONG_A_CURVE]
    scores: dict[str, dict[float, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        words = [str(row[key]) if key == "input" else f"{key} {row[key]}" for key in keys if row[key] is not None]
        words += [f"by {key}" for key in TARGETS if row.get(key) is not None]
        scores[", ".join(words) or "defaults"][_across(row)].append(row["mpsnr"])
    return {label: {x: fmean(points[x]) for x in sorted(points)} for label, points in scores.items()}


def _across(row: dict[str, Any]) -> float:
    if row["command"] == "compress":
        return float(row.get("ratio") or 0)
    return 100.0 * (row.get("sr") or 1 - (row.get("missing_share") or 0))


def _draw_panel(axes: Any, command: str, rows: list[Row]) -> None:
    lines = curves(rows)
    for index, points in enumerate(lines.values()):
        style = {"marker": MARKERS[index // 10 % len(MARKERS)], "linestyle": DASHES[index // 10 % len(DASHES)]}
        axes.plot(list(points), list(points.values()), color=f"C{index % 10}", markersize=4, linewidth=1.2, **style)
    places = sorted({x for points in lines.values() for x in points})
    if places[-1] >= 10 * places[0]:
        axes.set_xscale("log")
        axes.minorticks_off()
    if command != "compress" and len(places) <= MOST_TICKS:
        axes.set_xticks(places)
    axes.xaxis.set_major_formatter("{x:.4g}")
    subject = "" if "input" in varying(rows) else f": {_short(str(rows[0]['input']))}"
    axes.set_title(command + subject)
    axes.set_xlabel("Compression ratio" if command == "compress" else "Sampling rate (%)")
    axes.set_ylabel("MPSNR (dB)")
    axes.grid(alpha=0.3)
    if len(lines) > 1:
        shown = min(len(lines), 2 * LEGEND_ROWS)
        # A legend may drop a label that begins with an underscore.
        labels = [f" {_short(label)}" for label in list(lines)[:shown]]
        axes.legend(
            axes.lines[:shown],
            labels,
            title=f"the first {shown} of {len(lines)}" if shown < len(lines) else None,
            ncols=math.ceil(shown / LEGEND_ROWS),
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            fontsize=8,
            labelspacing=0.3,
            frameon=False,
        )


def _short(text: str) -> str:
    half = LONGEST_LABEL // 2
    return printable(text if len(text) <= LONGEST_LABEL else f"{text[:half]}…{text[-half:]}")
