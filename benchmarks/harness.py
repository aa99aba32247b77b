"""Runs the installed command as a user would, and prints Markdown tables."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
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
    return wall_and_cpu_seconds(command)[0]


def wall_and_cpu_seconds(command: Sequence[object], variables: Mapping[str, str] | None = None) -> tuple[float, float]:
    """`variables` are added to the command's environment."""
    started, before = time.perf_counter(), os.times()
    subprocess.run(
        list(map(str, command)), check=True, stdout=subprocess.DEVNULL, env={**os.environ, **(variables or {})}
    )
    wall, after = time.perf_counter() - started, os.times()
    return wall, after.children_user + after.children_system - before.children_user - before.children_system


def fctn(*words: object, repeats: int = 1, variables: Mapping[str, str] | None = None) -> dict[str, Any]:
    """The job's report, with `wall` and `cpu`: the whole process's seconds, as medians of `repeats` runs."""
    with tempfile.TemporaryDirectory() as folder:
        command = [FCTN, *words, "-o", Path(folder, "out.h5"), "--overwrite", "--quiet"]
        runs = [wall_and_cpu_seconds(command, variables) for _ in range(repeats)]
        wall, cpu = map(statistics.median, zip(*runs, strict=True))
        return {**json.loads(Path(folder, "out.h5.json").read_text()), "wall": wall, "cpu": cpu}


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
