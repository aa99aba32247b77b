"""A year of daily files, against the same cube in one file."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.harness import FCTN, row, table, wall_seconds
from fctn_cli.arrays import Array

DAYS, SIDE = 365, 500
CLOUD_SHARE = 0.4


def _days() -> Iterator[Array]:
    """Yield smooth fields that follow the seasons, with some noise, and NaN under clouds."""
    rng = np.random.default_rng(0)

    def field(smoothness: float) -> Array:
        values = gaussian_filter(rng.standard_normal((SIDE, SIDE), np.float32), smoothness)
        return np.asarray(values / values.std())

    mean, phase, weather = field(20), field(40), field(8)
    for day in range(DAYS):
        weather = 0.9 * weather + 0.44 * field(8)
        values = 15 + 2 * mean + 5 * np.sin(2 * np.pi * day / 365 + 0.3 * phase) + weather + 0.05 * field(0)
        cover = field(10)
        yield np.where(cover > np.quantile(cover, 1 - CLOUD_SHARE), np.nan, values)


def _create(path: Path, days: range) -> netCDF4.Dataset:
    file = netCDF4.Dataset(path, "w")
    for name, values, units in (
        ("time", np.array(days), "days since 2022-01-01"),
        ("lat", np.arange(SIDE) / 100, "degrees_north"),
        ("lon", np.arange(SIDE) / 100, "degrees_east"),
    ):
        file.createDimension(name, len(values))
        file.createVariable(name, "f8", name).units = units
        file[name][:] = values
    return file


def write_inputs(folder: Path) -> None:
    """The daily files are compressed, as downloads are. The one file is not, which is the fastest to read."""
    (folder / "daily").mkdir()
    with _create(folder / "year.nc", range(DAYS)) as year:
        whole = year.createVariable("sst", "f4", ("time", "lat", "lon"))
        for day, values in enumerate(_days()):
            whole[day] = values
            with _create(folder / "daily" / f"sst_{day}.nc", range(day, day + 1)) as file:
                file.createVariable("sst", "f4", whole.dimensions, compression="zlib", complevel=1)[0] = values


def run(data: Path) -> None:
    title = f"{DAYS} days of {SIDE}×{SIDE} with {CLOUD_SHARE:.0%} cloud, under `--max-memory 1G`:"
    table(title, "input", "output", "peak MiB", "seconds", "µs for each entry", "against one file")
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        seconds = []
        for name, output in (("year.nc", "out.nc"), ("daily", "out.frames")):
            command = [
                FCTN,
                "complete",
                Path(folder, name),
                "--max-memory",
                "1G",
                "-o",
                Path(folder, output),
                "--quiet",
            ]
            seconds.append(wall := wall_seconds(command))
            peak = json.loads(Path(folder, f"{output}.json").read_text())["peak_memory_bytes"]
            figures = f"{wall:.0f}", f"{1e6 * wall / (DAYS * SIDE**2):.2f}", f"{wall / seconds[0]:.2f}"
            row(f"`{name}`", f"`{output}`", peak >> 20, *figures)
