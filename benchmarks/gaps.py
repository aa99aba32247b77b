"""Real series under real clouds, beside the peers; stripes and lost frames, against interpolation; and speed."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.restoration import inpaint_biharmonic

import fctn_cli
from benchmarks.data import usual_clip
from benchmarks.harness import read, row, table, unit_range
from fctn_cli.arrays import Array
from fctn_cli.recovery.priors.gaps.interpolation import linear_fill

Result = TypeVar("Result")

# Each series' measure, and its peers' figures. docs/benchmarks.md gives their sources.
SERIES = {
    "heaton": ("RMSE", "SPDE 1.53, NNGP 1.64, Gapfill 1.86"),
    "alboran": ("RMSE", "DINEOF 0.367"),
    "madrid": ("MAE", "SSGP-toolbox 0.814, gapfill 1.23"),
    "petersburg": ("MAE", "SSGP-toolbox 0.479, gapfill 1.06"),
}


def _timed(compute: Callable[[], Result]) -> tuple[Result, float]:
    started = time.perf_counter()
    return compute(), time.perf_counter() - started


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def run_series(data: Path) -> None:
    """Each file has `truth`, time × y × x, and `hidden`: the entries that each of its cases takes away."""
    import xarray as xr

    names = [name for name in SERIES if (data / f"{name}.nc").exists()]
    if not names:
        print("\nThe real series are not among the data; give their folder as DATA=.")
        return
    title = "Errors in °C or K, the share within 1.96 standard errors, and the map's contrast:"
    table(title, "series", "measure", "fctn", "peers", "coverage", "contrast", "seconds a case")
    for name in names:
        series, (measure, peers) = xr.load_dataset(data / f"{name}.nc"), SERIES[name]
        misses, errors, seconds = [], [], []
        for hidden in series.hidden.values.astype(bool):
            with warnings.catch_warnings(action="ignore"):  # the notice about land
                restored, took = _timed(partial(fctn_cli.restore, series.truth.where(~hidden)))
            misses.append(np.abs(np.asarray(restored.values) - series.truth.values)[hidden])
            errors.append(np.asarray(restored.error)[hidden])
            seconds.append(took)
        figure = np.mean([_rms(each) if measure == "RMSE" else each.mean() for each in misses])
        miss, error = np.concatenate(misses), np.concatenate(errors)
        low, *_, high = np.array_split(miss[np.argsort(error, kind="stable")], 4)
        calibration = f"{np.mean(miss <= 1.96 * error):.1%}", f"{_rms(high) / _rms(low):.1f}"
        row(f"`{name}`", measure, f"{figure:.3f}", peers, *calibration, f"{np.mean(seconds):.1f}")


def cloudy_series(side: int, dates: int = 68) -> Array:
    """Fields whose greenness follows the seasons, under haze and noise. On average 40% of a date is cloud."""
    rng = np.random.default_rng(0)

    def field(width: float) -> Array:
        smooth = gaussian_filter(rng.standard_normal((side, side), np.float32), width)
        return np.asarray(smooth / smooth.std())

    base, gain, phase = 0.1 * field(1), 0.3 + 0.05 * field(2), 0.4 * np.round(field(5))
    series = np.empty((side, side, dates), np.float32)
    for date in range(dates):
        picture = base + gain * np.tanh(2 * np.sin(date / 4 + phase)) + 0.03 * field(12) + 0.02 * field(0.5)
        cloud = field(14) + 0.3 * field(3)
        series[..., date] = np.where(cloud < np.quantile(cloud, rng.uniform(0, 0.8)), np.nan, picture)
    return series


def run_speed(data: Path) -> None:
    """Needs no data. The second series has ten times the entries of the first."""
    fctn_cli.complete(cloudy_series(40, 8))  # loads the compiled code
    table("A series that is 40% cloud:", "shape", "seconds", "µs an entry", "time with the error map ÷ without")
    for side in (300, 949):
        series = cloudy_series(side)
        seconds = _timed(partial(fctn_cli.restore, series, error=False))[1]
        ratio = f"{_timed(partial(fctn_cli.restore, series))[1] / seconds:.2f}" if side == 300 else ""
        row("×".join(map(str, series.shape)), f"{seconds:.1f}", f"{1e6 * seconds / series.size:.2f}", ratio)


def biharmonic(observed: Array, plane: tuple[int, int]) -> Array:
    """Inpaint each slice through the axes `plane`."""
    filled = observed.copy()
    slices = np.moveaxis(filled, plane, (-2, -1))
    for index in np.ndindex(slices.shape[:-2]):
        if np.isnan(slices[index]).any():
            slices[index] = inpaint_biharmonic(np.nan_to_num(slices[index]), np.isnan(slices[index]))
    return filled


def run(data: Path) -> None:
    rng, clip = np.random.default_rng(0), usual_clip(data)
    video, bands = (unit_range(read(path)) for path in (clip, data / "hyperspectral.h5"))
    name = f"`{clip.stem}`"
    table("RMSE over the gaps, in % of the range, and seconds:", "gaps", "linear", "biharmonic", "fctn")
    # A lost frame has no pixel to inpaint from, so there the plane runs through time.
    _compare("`hyperspectral`, 20% of each band's columns", bands, rng.random((1, *bands.shape[1:])) < 0.2, (0, 1))
    _compare(f"{name}, the same 10% of the columns", video, rng.random((1, video.shape[1], 1, 1)) < 0.1, (0, 1))
    _compare(f"{name}, 4 of 20 frames", video, np.isin(np.arange(video.shape[3]), (4, 9, 10, 15)), (1, 3))
    blocks = rng.random((video.shape[0] // 16, video.shape[1] // 16, 1, video.shape[3])) < 0.1
    _compare(f"{name}, 10% of the 16×16 blocks", video, blocks.repeat(16, 0).repeat(16, 1), (0, 1))


def _compare(name: str, truth: Array, lost: Array, plane: tuple[int, int]) -> None:
    lost = np.broadcast_to(lost, truth.shape)
    observed = np.where(lost, np.nan, truth)

    def error(result: Array) -> float:
        return 100 * _rms((np.nan_to_num(result) - truth)[lost])

    def cell(fill: Callable[[], Array]) -> str:
        result, seconds = _timed(fill)
        return f"{error(result):.3f} ({seconds:.1f} s)"

    best_axis = min(range(truth.ndim), key=lambda axis: error(linear_fill(observed, axis)))
    linear = cell(lambda: linear_fill(observed, best_axis))
    row(name, linear, cell(lambda: biharmonic(observed, plane)), cell(lambda: fctn_cli.complete(observed)))
