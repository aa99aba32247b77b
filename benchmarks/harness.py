"""Runs the installed command as a user would, and prints Markdown tables."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from PIL import Image

from fctn_cli.arrays import Array

FCTN = str(Path(sys.executable).with_name("fctn"))
HEIGHT = 220  # of a drawn picture, in pixels


def read(path: Path) -> Array:
    with h5py.File(path) as file:
        return file["data"][()]


def unit_range(values: Array) -> Array:
    values = values.astype("float32")
    return (values - values.min()) / (values.max() - values.min())


def wall_seconds(command: Sequence[object]) -> float:
    started = time.perf_counter()
    subprocess.run([str(word) for word in command], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def fctn(*words: object, repeats: int = 1) -> dict[str, Any]:
    """The job's report, with `wall`: the whole process's seconds, as the median of `repeats` runs."""
    with tempfile.TemporaryDirectory() as folder:
        command = [FCTN, *words, "-o", Path(folder, "out.h5"), "--overwrite", "--quiet"]
        wall = statistics.median(wall_seconds(command) for _ in range(repeats))
        return {**json.loads(Path(folder, "out.h5.json").read_text()), "wall": wall}


def draw_sheet(path: Path, panels: Sequence[Array], smooth: bool = True) -> None:
    """Colour pictures of values from 0 to 1, side by side. Unless they are `smooth`, their pixels show."""
    tones, gap = [np.nan_to_num(panel.clip(0, 1), nan=0.1) for panel in panels], np.ones((len(panels[0]), 4, 3))
    sheet = Image.fromarray((255 * np.hstack([part for each in tones for part in (each, gap)][:-1])).astype("u1"))
    size = round(sheet.width * HEIGHT / sheet.height), HEIGHT
    resampling = Image.Resampling.BICUBIC if smooth else Image.Resampling.NEAREST
    sheet.resize(size, resampling).save(path, quality=92, subsampling=0)


def table(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    print("|---|" + "--:|" * (len(columns) - 1), flush=True)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
