"""The summary's plot: quality against each setting that was swept, and against time."""

import math
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Any

from fctn_cli.errors import printable
from fctn_cli.files import atomic_path, no_warnings, silence
from fctn_cli.jobs.reports.summary import Row, varying
from fctn_cli.options import flag

TARGETS = ("rank", "tol", "psnr", "max_error")  # they set the compression ratio, and each kind has its own curve
QUALITIES = {"mpsnr": "MPSNR (dB)", "held_out_error": "Held-out error"}  # the first that a command's jobs have is shown
TITLES = {
    "sr": "Sampling rate (%)",
    "nr": "Share of outliers",
    "sigma": "Noise (share of the range)",
    "delta": "Quantizer's step (share of the range)",
    "ratio": "Compression ratio",
    "input": "Input",
}
MARKERS, DASHES = "os^Dv", ("-", "--", ":")  # they change with each round of the ten colours
LEGEND_ROWS, LONGEST_LABEL, MOST_TICKS = 20, 90, 10
ROW_INCHES = 11, 4.4
# Names are shown as they are, whatever dollar signs they hold and whatever the user's matplotlibrc says.
STYLE: Any = {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}


def draw_summary(path: Path, rows: list[Row]) -> bool:
    """Draw two panels for each command and swept setting. Return False, and draw nothing, if no row has a score."""
    pairs = []
    for command in dict.fromkeys(row["command"] for row in rows):
        for quality in QUALITIES:
            if scored := [row for row in rows if row["command"] == command and row.get(quality) is not None]:
                pairs += [(scored, key, quality) for key in swept(scored)]
                break
    if not pairs:
        return False
    silence("matplotlib")  # with a read-only home it falls back on a temporary folder, and says so at length
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE), no_warnings():
        figure = Figure((ROW_INCHES[0], ROW_INCHES[1] * len(pairs)))
        panels = figure.subplots(
            len(pairs), 2, sharey="row", squeeze=False, gridspec_kw={"hspace": 0.4, "wspace": 0.05}
        )
        for (left, right), pair in zip(panels, pairs, strict=True):
            _draw_pair(left, right, *pair)
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=120, bbox_inches="tight")
    return True


def swept(rows: list[Row]) -> list[str]:
    """What to plot one command's jobs against: each number that varies, or failing that a name that does."""
    keys = [key for key in varying(rows) if key != "seed"]
    numbers = [key for key in keys if len({row[key] for row in rows if isinstance(row[key], int | float)}) > 1]
    if rows[0]["command"] == "compress":
        return ["ratio", *(key for key in numbers if key not in TARGETS)]
    return numbers or ([max(keys, key=lambda key: len({row[key] for row in rows}))] if keys else ["sr"])


def curves(rows: list[Row], key: str | None = None, figure: str = "mpsnr") -> dict[str, dict[Any, float]]:
    """For each label, the mean `figure` over the seeds at each value of `key`, by default the first that was swept."""
    key = key or swept(rows)[0]
    along = ("seed", key, *(TARGETS if key == "ratio" else ()))
    others = [other for other in varying(rows) if other not in along]
    named = not any(isinstance(_place(row, key), int | float) for row in rows)
    values: dict[str, dict[Any, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        words = [f"preset {row['preset']}" if row["preset"] else "default method"] if "preset" in others else []
        given = [name for name in others if name != "preset" and row[name] is not None]
        words += [str(row[name]) if name == "input" else f"{name} {row[name]}" for name in given]
        words += [f"by {name}" for name in TARGETS if key == "ratio" and row.get(name) is not None]
        place = _place(row, key) if not named else _short(str(row.get(key) or "default"))
        if place is not None:
            values[", ".join(words) or "defaults"][place].append(row.get(figure) or 0)
    return {label: {x: fmean(points[x]) for x in sorted(points)} for label, points in values.items()}


def _place(row: dict[str, Any], key: str) -> Any:
    return 100.0 * (row.get("sr") or 1 - (row.get("missing_share") or 0)) if key == "sr" else row.get(key)


def _draw_pair(left: Any, right: Any, rows: list[Row], key: str, quality: str) -> None:
    lines, times = curves(rows, key, quality), curves(rows, key, "seconds")
    places = sorted({x for points in lines.values() for x in points})
    named = any(isinstance(place, str) for place in places)
    for index, (label, points) in enumerate(lines.items()):
        dashes = "none" if named else DASHES[index // 10 % len(DASHES)]
        style = {"marker": MARKERS[index // 10 % len(MARKERS)], "color": f"C{index % 10}", "markersize": 4}
        left.plot(list(points), list(points.values()), linestyle=dashes, linewidth=1.2, **style)
        right.plot(list(times[label].values()), list(points.values()), linestyle="none", **style)
        for place in points if named and len(places) * len(lines) <= LEGEND_ROWS else ():
            right.annotate(place, (times[label][place], points[place]), (4, 3), textcoords="offset points", fontsize=8)
    if named:
        left.tick_params("x", labelrotation=20, labelsize=8)
    else:
        _scale(left, places)
        if key != "ratio" and len(places) <= MOST_TICKS:
            left.set_xticks(places)
    _scale(right, [seconds for points in times.values() for seconds in points.values()])
    subject = "" if "input" in varying(rows) else f": {_short(str(rows[0]['input']))}"
    left.set_title(f"{rows[0]['command']}{subject}", loc="left")
    left.set(xlabel=TITLES.get(key, flag(key)), ylabel=QUALITIES[quality])
    right.set(xlabel="Time (s)")
    for axes in (left, right):
        axes.grid(alpha=0.3)
    if len(lines) > 1:
        shown = min(len(lines), 2 * LEGEND_ROWS)
        # A legend may drop a label that begins with an underscore.
        labels = [f" {_short(label)}" for label in list(lines)[:shown]]
        right.legend(
            left.lines[:shown],
            labels,
            title=f"the first {shown} of {len(lines)}" if shown < len(lines) else None,
            ncols=math.ceil(shown / LEGEND_ROWS),
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            fontsize=8,
            labelspacing=0.3,
            frameon=False,
        )


def _scale(axes: Any, places: list[float]) -> None:
    """Logarithmic where the places span a decade, with ticks at 1, 2 and 5."""
    from matplotlib.ticker import LogLocator

    if places and 0 < 10 * min(places) <= max(places):
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if max(places) < 1000 * min(places) else (1,)))
        axes.minorticks_off()
    axes.xaxis.set_major_formatter("{x:.4g}")


def _short(text: str) -> str:
    half = LONGEST_LABEL // 2
    return printable(text if len(text) <= LONGEST_LABEL else f"{text[:half]}…{text[-half:]}")
