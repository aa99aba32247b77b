"""The README's examples. `inputs FOLDER` writes their damaged files, and `pictures FOLDER TARGET` draws the results.

The damage is simulated, on AVIRIS Indian Pines (Purdue University, CC BY 3.0) and on Big Buck Bunny (Blender
Foundation, CC BY 3.0). The series of scenes is made from three bands of Indian Pines, whose fields are given a season.
"""

import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import rasterio
from scipy.ndimage import gaussian_filter

import fctn_cli
from benchmarks.data import clip, indian_pines, write_cube
from benchmarks.harness import draw_sheet, read
from fctn_cli.arrays import Array
from fctn_cli.degrade import Degradation, Degraded

DATES = [date(2022, 4, 1) + timedelta(int(day)) for day in np.cumsum([0, 5, 10, 5, 15, 5, 5, 20, 10, 5, 15, 5])]
CLOUD_SHARE = 0.35
FALSE_COLOUR = (0.25, 0.14, 0.07)  # where in the spectrum the near infrared, red and green lie


def write_inputs(folder: Path, bands: Array, frames: Array) -> None:
    """`bands` is rows × columns × bands, of counts, and `frames` is rows × columns × colour × time."""
    rng = np.random.default_rng(0)
    write_cube(folder / "indian_pines.h5", bands)
    _write_scenes(folder / "scenes", _false_colour(bands).astype(float), rng)

    spread, (_, columns, count) = bands.std((0, 1)), bands.shape
    stripes = (rng.random((columns, count)) < 0.12) * rng.uniform(-1.5, 1.5, (columns, count))
    striped = bands + spread * (stripes + 0.3 * rng.standard_normal(bands.shape))
    write_cube(folder / "striped.h5", striped.astype(np.float32))

    lost = frames.astype(np.float32)
    lost[..., 1:-1:2] = np.nan
    write_cube(folder / "lost_frames.h5", lost)


def _false_colour(bands: Array) -> Array:
    return bands[..., [round(share * bands.shape[2]) for share in FALSE_COLOUR]]


def _write_scenes(folder: Path, scene: Array, rng: np.random.Generator) -> None:
    """A GeoTIFF for each date, with 0 under the clouds."""
    folder.mkdir(exist_ok=True)
    rows, columns, count = scene.shape
    growth = scene[..., :1] / scene[..., 1:2]
    growth = (growth - growth.mean()) / growth.std()
    grid = rasterio.Affine(20, 0, 500_000, 0, -20, 4_480_000)
    for day in DATES:
        season = np.sin(2 * np.pi * day.timetuple().tm_yday / 365 - 1.5 + 0.3 * growth)
        values = scene * (1 + season * [0.1, -0.06, -0.02]) * (1 + 0.005 * rng.standard_normal(scene.shape))
        cover = gaussian_filter(rng.standard_normal((rows, columns)), rows / 18)
        values[cover > np.quantile(cover, 1 - CLOUD_SHARE)] = 0
        path = folder / f"scene_{day:%Y%m%d}.tif"
        with rasterio.open(path, "w", "GTiff", columns, rows, count, "EPSG:32616", grid, "uint16", 0) as file:
            file.write(np.moveaxis(values, 2, 0).astype(np.uint16))


def draw_pictures(folder: Path, target: Path) -> None:
    """One picture for each example, from the files that the README's commands have written into `folder`."""

    def scene(subfolder: str) -> Array:
        with rasterio.open(folder / subfolder / f"scene_{DATES[6]:%Y%m%d}.tif") as file:
            return np.moveaxis(file.read(masked=True).astype(float).filled(np.nan), 0, 2)

    def coloured(name: str) -> Array:
        return _false_colour(read(folder / name))

    pines = read(folder / "indian_pines.h5").astype(np.float32)
    sparse = Degraded(pines, pines.min(), pines.max(), Degradation(sampling_rate=0.01))[()]
    lost, found = (read(folder / name) for name in ("lost_frames.h5", "all_frames.h5"))
    sheets = {
        "clouds": [scene("scenes"), scene("filled.frames")],
        "stripes": [coloured("striped.h5"), coloured("clean.h5")],
        "frames": [lost[..., 8], lost[..., 9], found[..., 9]],
        "samples": [_false_colour(sparse), coloured("restored.h5")],
        "archive": [_false_colour(pines), _false_colour(fctn_cli.expand(folder / "small.h5"))],
    }
    target.mkdir(exist_ok=True)
    for name, panels in sheets.items():
        low, high = (0, 255) if name == "frames" else np.nanquantile(panels[-1], (0.01, 0.99), axis=(0, 1))
        draw_sheet(target / f"{name}.jpg", [(panel - low) / (high - low) for panel in panels])


if __name__ == "__main__":
    if sys.argv[1] == "inputs":
        video = clip("bigbuckbunny", 48)[..., 32:]
        write_inputs(Path(sys.argv[2]), indian_pines(), video.reshape(180, 4, 320, 4, 3, -1).mean((1, 3))[:, 20:240])
    else:
        draw_pictures(Path(sys.argv[2]), Path(sys.argv[3]))
