"""The preview: input, result, what was taken out, error and convergence, side by side.

It is drawn with Pillow, because importing a plotting library would take as long as a small job does.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from fctn_cli.arrays import Array, Grid, Region
from fctn_cli.files import atomic_path
from fctn_cli.jobs.reports.courses import GRID, INK, PAPER, Course, draw_courses

PANEL, MARGIN, TITLE, CAPTION = 360, 14, 34, 30  # pixels
POINTER = (255, 200, 0)
MISSING = (25, 35, 80)
HEAT = np.array([(0, 0, 0), (90, 20, 110), (200, 60, 75), (250, 160, 20), (255, 255, 200)])
SIGNED = np.array([(30, 70, 170), (130, 170, 225), (250, 250, 250), (240, 150, 120), (175, 25, 40)])
NO_SAMPLE = (150, 150, 150)  # beside SIGNED, where MISSING would pass for a value
STAGE_COLOURS = [(30, 100, 190), (220, 120, 20), (40, 150, 80), (160, 60, 170)]
READ_ENTRIES = 1 << 18


def draw_preview(
    path: Path,
    observed: Grid,
    result: Grid,
    truth: Grid | None,
    axes: tuple[str, ...],
    results: dict[str, Any],
    error: Grid | None = None,
    courses: list[Course] | None = None,
) -> None:
    """Show one picture of grids whose axes have the roles `axes`. `results` is the job's part of the report.

    `error` holds each entry's standard error. The `courses` of some pixels through time are drawn below.
    """
    colour = len(axes) > 2 and axes[2] == "colour" and result.shape[2] == 3
    index = _most_changed(observed, result) if "noise" in results else None
    index = index or tuple(length // 2 for length in result.shape[2:])
    layer = tuple(slice(0, 3) if colour and not axis else slice(i, i + 1) for axis, i in enumerate(index))
    where = [f"{role} {i}" for role, i, length in zip(axes[2:], index, result.shape[2:], strict=True) if length > 1]
    before, after = _picture(observed, layer), _picture(result, layer)
    clean = None if truth is None else _picture(truth, layer)
    shown = after if clean is None else clean
    low, high = np.quantile(shown[np.isfinite(shown)], (0.002, 0.998)) if np.isfinite(shown).any() else (0, 1)

    panels = [
        (
            _toned(before, low, high),
            ", ".join(["Input", *where[colour:]]),
            f"{100 * results['missing_share']:.4g}% missing",
        ),
        (_toned(after, low, high), "Result", _scores(results)),
    ]
    if "noise" in results:
        panels.append(_signed("Input minus result", before - after))
    if clean is not None:
        panels.append(_heat("Error", np.abs(after - clean)))
    if error is not None:
        panels.append(_heat("Standard error", _picture(error, layer)))
    if len(panels) == 2:
        filled = _toned(np.where(np.isnan(before), after, np.nan), low, high)
        panels.append((filled, "Filled in", "no truth to compare with"))
    size = _fitted(*result.shape[:2])
    panels = [(image.resize(size, Image.Resampling.NEAREST), title, caption) for image, title, caption in panels]
    for number, course in enumerate(courses or (), 1):
        _point_out(panels[1][0], course.pixel, result.shape[:2], str(number))
    height = max(size[1], 220)
    if results.get("history"):
        panels.append(_convergence(results["history"], height))

    width, top = MARGIN + len(panels) * (PANEL + MARGIN), TITLE + height + CAPTION
    below = draw_courses(courses, width) if courses else Image.new("RGB", (0, 0))
    sheet = Image.new("RGB", (width, top + below.height), PAPER)
    sheet.paste(below, (0, top))
    draw = ImageDraw.Draw(sheet)
    for place, (image, title, caption) in enumerate(panels):
        middle = MARGIN + place * (PANEL + MARGIN) + PANEL // 2
        sheet.paste(image, (middle - image.width // 2, TITLE + (height - image.height) // 2))
        draw.text((middle, TITLE // 2), title, INK, ImageFont.load_default(18), "mm")
        draw.text((middle, TITLE + height + CAPTION // 2), caption, INK, ImageFont.load_default(14), "mm")
    with atomic_path(path) as temporary:
        sheet.save(temporary, "PNG", compress_level=2)


def _point_out(image: Image.Image, pixel: tuple[int, int], shape: tuple[int, ...], label: str) -> None:
    x, y = (pixel[1] + 0.5) * image.width / shape[1], (pixel[0] + 0.5) * image.height / shape[0]
    draw = ImageDraw.Draw(image)
    draw.ellipse([x - 6, y - 6, x + 6, y + 6], None, POINTER, 2)
    draw.text((x + 9, y), label, POINTER, ImageFont.load_default(15), "lm", stroke_width=1, stroke_fill=INK)


def _most_changed(observed: Grid, result: Grid) -> tuple[int, ...] | None:
    """The picture from whose middle rows most was taken out, if anything was: faults may lie in few bands."""
    rows = min(max(READ_ENTRIES // math.prod(result.shape[1:]), 1), result.shape[0])
    band = (slice((result.shape[0] - rows) // 2, (result.shape[0] + rows) // 2),)
    change = np.nansum(np.abs(observed[band] - result[band]), (0, 1), np.float64)
    return tuple(map(int, np.unravel_index(change.argmax(), change.shape))) if change.any() else None


def _picture(grid: Grid, layer: Region) -> Array:
    """Rows × columns × 1 or 3, thinned to about a panel's size."""
    rows, columns = grid.shape[:2]
    stride = max(1, max(rows, columns) // PANEL)
    band = stride * max(1, READ_ENTRIES // (3 * columns * stride))
    parts = (grid[(slice(top, min(top + band, rows)), slice(0, columns), *layer)] for top in range(0, rows, band))
    picture = np.concatenate([part[::stride, ::stride].astype(np.float64) for part in parts])
    return picture.reshape(*picture.shape[:2], -1)


def _fitted(rows: int, columns: int) -> tuple[int, int]:
    zoom = PANEL / max(rows, columns)
    return max(round(columns * zoom), 8), max(round(rows * zoom), 8)


def _toned(picture: Array, low: float, high: float) -> Image.Image:
    tones = np.nan_to_num(np.clip((picture - low) / (high - low), 0, 1) if high > low else picture * 0 + 0.5)
    pixels = np.where(np.isnan(picture).all(2, keepdims=True), MISSING, 255 * tones)
    return Image.fromarray(pixels.round().astype(np.uint8))


def _heat(title: str, errors: Array) -> tuple[Image.Image, str, str]:
    worst = np.fmax.reduce(errors, 2)
    top = _top(worst)
    return _coloured(worst / (top or 1), HEAT, MISSING), title, f"black 0, white {top:.3g}" if top else "none"


def _signed(title: str, differences: Array) -> tuple[Image.Image, str, str]:
    largest = np.take_along_axis(differences, np.nan_to_num(np.abs(differences), nan=-1).argmax(2)[..., None], 2)[
        ..., 0
    ]
    top = _top(np.abs(largest))
    caption = f"blue -{top:.3g}, white 0, red +{top:.3g}" if top else "none"
    return _coloured(0.5 + largest / (2 * top or 1), SIGNED, NO_SAMPLE), title, caption


def _top(sizes: Array) -> float:
    """The end of a colour scale, which a few extremes do not set."""
    known = sizes[np.isfinite(sizes)]
    return float(np.quantile(known, 0.995) or known.max()) if known.size else 0.0


def _coloured(shares: Array, scale: Array, missing: tuple[int, int, int]) -> Image.Image:
    pixels = np.stack([np.interp(shares, np.linspace(0, 1, len(scale)), channel) for channel in scale.T], 2)
    pixels[np.isnan(shares)] = missing
    return Image.fromarray(pixels.astype(np.uint8))


def _scores(results: dict[str, Any]) -> str:
    forms = {"mpsnr": "MPSNR {:.2f} dB", "mssim": "MSSIM {:.3f}", "ratio": "ratio {:.1f}"}
    scores = [form.format(results[key]) for key, form in forms.items() if results.get(key) is not None]
    error = results.get("held_out_error")
    return ", ".join(scores) or ("" if error is None else f"held-out error {error:.3g}")


def _convergence(history: list[dict[str, Any]], height: int) -> tuple[Image.Image, str, str]:
    kind = "held_out_error" if "held_out_error" in history[0] else "change"
    history = [row for row in history if kind in row]
    figures = np.array([row[kind] for row in history])
    logs = np.log10(np.maximum(figures, 1e-6 * figures.max() or 1e-30))
    bottom, top = logs.min() - 0.02, logs.max() + 0.02
    image = Image.new("RGB", (2 * PANEL, 2 * height), PAPER)  # drawn at twice the size, for smooth lines
    draw, font, left = ImageDraw.Draw(image), ImageFont.load_default(24), 116

    def place(index: float, log: float) -> tuple[float, float]:
        across = left + 8 + (image.width - left - 24) * index / max(len(logs) - 1, 1)
        return across, 16 + (image.height - 32) * (top - log) / (top - bottom)

    for log in np.linspace(bottom, top, 4):
        draw.line([(left, place(0, log)[1]), (image.width, place(0, log)[1])], GRID, 2)
        draw.text((left - 8, place(0, log)[1]), f"{math.pow(10, log):.3g}", INK, font, "rm")
    for number, stage in enumerate(dict.fromkeys(row["stage"] for row in history)):
        colour = STAGE_COLOURS[number % len(STAGE_COLOURS)]
        for index in (index for index, row in enumerate(history) if row["stage"] == stage):
            x, y = place(index, logs[index])
            draw.ellipse([x - 5, y - 5, x + 5, y + 5], colour)
            if history[index]["iteration"] > 1:
                draw.line([place(index - 1, logs[index - 1]), (x, y)], colour, 3)
        draw.text((image.width - 12, 26 + 30 * number), stage, colour, font, "ra")
    label = "held-out error" if kind == "held_out_error" else "change in a step"
    return image.reduce(2), "Convergence", f"{label} over {len(history)} steps"
