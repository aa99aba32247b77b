"""Reading scenes as they are downloaded, against the same ones unpacked."""

import gzip
import shutil
import statistics
import tempfile
from pathlib import Path

import numpy as np
import rasterio

from benchmarks.harness import FCTN, read, row, table, wall_seconds
from fctn_cli.arrays import Array

DATES, REPEATS = 24, 7


def _write_scenes(folder: Path, pictures: Array) -> None:
    """The same GeoTIFFs in three folders: as they are, gzipped, and each in a zip."""
    for name in ("unpacked", "gzipped", "zipped"):
        (folder / name).mkdir()
    grid = rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)
    for day in range(DATES):
        values, name = np.tile(pictures[..., day], (REPEATS, REPEATS)), f"scene_2022-05-{day + 1:02}"
        path = folder / "unpacked" / f"{name}.tif"
        with rasterio.open(path, "w", "GTiff", *values.shape[::-1], 1, "EPSG:32633", grid, values.dtype) as file:
            file.write(values, 1)
        (folder / "gzipped" / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
        shutil.make_archive(str(folder / "zipped" / name), "zip", path.parent, path.name)


def run(data: Path) -> None:
    pictures = read(data / "hyperspectral.h5")
    size = "×".join(str(REPEATS * length) for length in pictures.shape[:2])
    table(f"`fctn info`, which reads every value, on {DATES} GeoTIFFs of {size}:", "scenes", "seconds", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        _write_scenes(Path(folder), pictures)
        seconds = {
            name: statistics.median(wall_seconds([FCTN, "info", Path(folder, name)]) for _ in range(3))
            for name in ("unpacked", "gzipped", "zipped")
        }
    for name, taken in seconds.items():
        row(name, f"{taken:.2f}", f"{taken / seconds['unpacked']:.2f}")
