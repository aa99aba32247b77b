"""The part of a dated series' preview that follows a few pixels through time."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from fctn_cli.arrays import Array, Grid
from fctn_cli.cube import DATE_UNITS, Axis
from fctn_cli.errors import printable
from fctn_cli.files import Header
from fctn_cli.files.joint import parts_of
from fctn_cli.files.labels import dates

PIXELS = 3
HEIGHT, LEGEND, LEFT, RIGHT, TOP, BOTTOM = 170, 26, 70, 20, 26, 22  # of a plot, the legend, and a plot's margins
ZOOM = 2  # drawn at twice the size, for smooth lines
INK, GRID, PAPER = (40, 40, 40), (215, 215, 215), (255, 255, 255)
RESULT, INTERVAL, REJECTED = (30, 100, 190), (195, 215, 240), (215, 45, 35)
INTERVAL_WIDTH = 1.96  # standard errors to each side, for 95%


@dataclass(frozen=True)
class Course:
    """One pixel of one band, at every date. What is not known is NaN."""

    title: str
    pixel: tuple[int, int]
    dates: Array  # as `calendar` counts them
    calendar: str | None
    samples: Array
    rejected: Array
    result: Array
    error: Array


def courses_of(
    header: Header,
    axes: tuple[Axis, ...],
    seen: Array,
    samples: Grid,
    result: Grid,
    error: Grid | None,
    outliers: Grid | None,
) -> list[Course]:
    """Follow a few of the `seen` pixels, each in another band, through grids with these `axes`, if one has dates."""
    time = next((index for index, axis in enumerate(axes) if axis.units == DATE_UNITS), 0)
    if time < 2 or len(days := np.array(axes[time].coordinates)) < 3:
        return []
    order, rows = np.argsort(days), np.flatnonzero(seen.any(1))
    courses: list[Course] = []
    for share in (np.arange(PIXELS) + 0.5) / PIXELS:
        row = int(rows[int(share * len(rows))])
        columns = np.flatnonzero(seen[row])
        index = [row, int(columns[int(share * len(columns))]), *(int(share * n) for n in result.shape[2:])]
        region = tuple(slice(0, len(days)) if axis == time else slice(i, i + 1) for axis, i in enumerate(index))
        observed, restored, errors, rejected = (
            np.full(len(days), np.nan) if grid is None else grid[region].ravel()[order].astype(float)
            for grid in (samples, result, error, outliers)
        )
        words = [f"row {row}", f"column {index[1]}"]
        words += [
            _named(header, axis, i)
            for axis, i in enumerate(index)
            if axis > 1 and axis != time and result.shape[axis] > 1
        ]
        title = f"{len(courses) + 1}: {printable(', '.join(words))}"
        courses.append(
            Course(title, (row, index[1]), days[order], header.calendar, observed, rejected > 0, restored, errors)
        )
    return courses


def _named(header: Header, axis: int, index: int) -> str:
    role, length = header.canonical_axes[axis], header.canonical_shape[axis]
    names = [str(part.dataset) for part in parts_of(header)]
    names = names if len(names) > 1 else header.metadata.get("band_names", [])
    if role != "band" or not names or length % len(names):
        return f"{role} {index}"
    return names[index * len(names) // length]


def draw_courses(courses: list[Course], width: int) -> Image.Image:
    sheet = Image.new("RGB", (ZOOM * width, ZOOM * (len(courses) * HEIGHT + LEGEND)), PAPER)
    for place, course in enumerate(courses):
        sheet.paste(_plot(course, ZOOM * width), (0, ZOOM * place * HEIGHT))
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(ZOOM * 14)
    has_errors = any(np.isfinite(course.error).any() for course in courses)
    keys = {"sample": INK, "rejected sample": REJECTED, "result": RESULT}
    keys |= {"its 95% interval" if has_errors else "--save-error adds its 95% interval": INTERVAL}
    x, y = float(ZOOM * LEFT), sheet.height - ZOOM * LEGEND // 2
    for words, colour in keys.items():
        if colour == REJECTED and not any(course.rejected.any() for course in courses):
            continue
        if colour in (INK, REJECTED):
            _mark(draw, x + 8 * ZOOM, y, colour == REJECTED)
        else:
            draw.line([(x, y), (x + 16 * ZOOM, y)], colour, ZOOM * (2 if colour == RESULT else 10))
        draw.text((x + 22 * ZOOM, y), words, INK, font, "lm")
        x += 50 * ZOOM + draw.textlength(words, font)
    return sheet.reduce(ZOOM)


def _plot(course: Course, width: int) -> Image.Image:
    image = Image.new("RGB", (width, ZOOM * HEIGHT), PAPER)
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(ZOOM * 12)
    left, right, top, bottom = ZOOM * LEFT, width - ZOOM * RIGHT, ZOOM * TOP, ZOOM * (HEIGHT - BOTTOM)
    draw.text((left, top // 2), course.title, INK, ImageFont.load_default(ZOOM * 14), "lm")
    shown = np.concatenate([course.result, course.samples[~course.rejected]])
    if not np.isfinite(shown).any():
        return image
    low, high = np.nanmin(shown), np.nanmax(shown)
    # A wild outlier or a wide interval must not flatten the course, so they get limited room, and stop at the edge.
    span, half = high - low or abs(high) or 1.0, INTERVAL_WIDTH * course.error
    wide = np.concatenate([shown, course.samples, course.result - half, course.result + half])
    low, high = max(np.nanmin(wide), low - span / 3) - span / 20, min(np.nanmax(wide), high + span / 3) + span / 20

    def down(values: Array) -> Array:
        return np.asarray(np.interp(values, [low, high], [bottom, top]))

    across = np.interp(course.dates, course.dates[[0, -1]], [left, right])
    power = 10 ** np.floor(np.log10((high - low) / 2))
    step = power * next(factor for factor in (5, 2, 1) if (high - low) / (power * factor) >= 2)
    for level in step * np.arange(np.ceil(low / step), np.floor(high / step) + 1):
        draw.line([(left, float(down(level))), (right, float(down(level)))], GRID, ZOOM)
        draw.text((left - 6 * ZOOM, float(down(level))), f"{level + 0:.7g}", INK, font, "rm")
    by_day, ticks = np.ptp(course.dates) > 7, np.linspace(0, np.ptp(course.dates), 7)
    for day, anchor in zip(course.dates[0] + (np.floor(ticks) if by_day else ticks), "lmmmmmr", strict=True):
        x = float(np.interp(day, course.dates, across))
        draw.line([(x, top), (x, bottom)], GRID, ZOOM)
        words = dates.text(day, course.calendar)[: 10 if by_day else 16]
        draw.text((x, bottom + 4 * ZOOM), words, INK, font, f"{anchor}a")
    if np.isfinite(half).all():
        upper, lower = (np.c_[across, down(course.result + side * half)] for side in (1, -1))
        draw.polygon(np.r_[upper, lower[::-1]].ravel().tolist(), INTERVAL)
    if np.isfinite(course.result).all():
        draw.line(np.c_[across, down(course.result)].ravel().tolist(), RESULT, 2 * ZOOM, "curve")
    for x, y, rejected in zip(across, down(course.samples), course.rejected, strict=True):
        if np.isfinite(y):
            _mark(draw, x, y, rejected)
    return image


def _mark(draw: ImageDraw.ImageDraw, x: float, y: float, rejected: bool) -> None:
    size = ZOOM * (4 if rejected else 2.5)
    if rejected:
        draw.line([(x - size, y - size), (x + size, y + size)], REJECTED, 2 * ZOOM)
        draw.line([(x - size, y + size), (x + size, y - size)], REJECTED, 2 * ZOOM)
    else:
        draw.ellipse([x - size, y - size, x + size, y + size], INK)
