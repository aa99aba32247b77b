"""Clear dates that are hidden in a cloudy series, beside the usual smoothers; and what screening costs."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import fctn_cli
from benchmarks.gaps import cloudy_series
from benchmarks.harness import row, table
from fctn_cli.arrays import Array
from fctn_cli.recovery.courses import fitted, harmonics
from fctn_cli.recovery.priors.gaps.interpolation import linear_fill

BANDS, MASKED_CLASSES = ["B2", "B3", "B4", "B8"], [0, 1, 3, 8, 9, 10]  # no data, defects, shadows, clouds and cirrus
FOLDS = 3
BISQUARE = 4.685  # Tukey's constant, in standard deviations


def robust_harmonics(observed: Array, days: Array) -> Array:
    """For rows × columns × bands × dates: three harmonics to each pixel and band, reweighted by Tukey's bisquare."""
    series = observed.reshape(-1, len(days)).T[None]
    known, design = np.isfinite(series[0]), harmonics(days, 3)
    weight = known.astype(np.float32)
    for _ in range(8):
        curve = fitted(design, series, weight)
        misses = np.abs(series - curve)[0]
        weight = np.nan_to_num((1 - (misses / (BISQUARE * 1.4826 * np.nanmedian(misses, 0))) ** 2).clip(0) ** 2)
    return np.asarray(curve[0].T.reshape(observed.shape))


def _romania(path: Path) -> tuple[Array, Array, Array, Array]:
    """Reflectance as rows × columns × bands × dates, the product's mask, the dates, and the numbers of clear ones."""
    scenes = xr.load_dataset(path).transpose("y", "x", "time")
    values = np.stack([scenes[band].values for band in BANDS], 2) / np.float32(10_000)
    return values, np.isin(scenes.SCL, MASKED_CLASSES)[:, :, None], scenes.time.values, np.flatnonzero(scenes.clear)


def _simulated() -> tuple[Array, Array, Array, Array]:
    """The same for fields under soft clouds on two dates in three, of which a mask marks only the thick."""
    rng, side, length = np.random.default_rng(0), 48, 90
    days = np.sort(rng.choice(np.arange(0, 1100, 5), length, replace=False))
    phase = 2 * np.pi * days / 365.25 + rng.uniform(-0.6, 0.6, (6, 6, 1, 1)).repeat(8, 0).repeat(8, 1)
    ground = np.array([[0.06], [0.08], [0.1], [0.25]]) + np.array([[-0.02], [-0.01], [-0.06], [0.15]]) * np.tanh(
        2 * np.sin(phase)
    )
    ground *= 1 + 0.04 * rng.standard_normal(ground.shape) + 0.03 * rng.standard_normal(length)
    rows, columns = np.indices((side, side, 1, 1))[:2] / side
    slope, cloudy = rng.standard_normal((3, length)), np.arange(length) % 3 > 0
    opacity = cloudy * (0.3 + 0.3 * (slope[0] + slope[1] * rows + slope[2] * columns)).clip(0, 1)
    values = ((1 - opacity) * ground + 0.6 * opacity).astype(np.float32)
    return values, opacity > 0.4, np.datetime64("2020-01-01", "ns") + days.astype("m8[D]"), np.flatnonzero(~cloudy)


def _complete(values: Array, dates: Array, error: bool) -> Any:
    dimensions = ("y", "x", "band", "time") if values.ndim == 4 else ("y", "x", "time")
    with warnings.catch_warnings(action="ignore"):  # the doubtful dates
        return fctn_cli.restore(xr.DataArray(values, {"time": dates}, dimensions), error=error)


def run(data: Path) -> None:
    """`romania` if the data has it, or else a simulated series."""
    real = (data / "romania.nc").exists()
    truth, masked, dates, clear = _romania(data / "romania.nc") if real else _simulated()
    days = (dates - dates[0]) / np.timedelta64(1, "D")
    misses: dict[str, list[Array]] = {}
    covered = []
    for fold in (clear[k::FOLDS] for k in range(FOLDS)):
        observed = np.where(masked, np.nan, truth)
        observed[..., fold] = np.nan
        result = _complete(observed, dates, error=True)
        fills = {
            "linear interpolation": linear_fill(observed, 3, days),
            "robust harmonic fit": robust_harmonics(observed, days),
            "fctn": result.values.values,
        }
        for name, values in fills.items():
            misses.setdefault(name, []).append((values - truth)[..., fold])
        covered.append(np.abs(misses["fctn"][-1]) <= 1.96 * result.error.values[..., fold])
    title = f"RMSE of reflectance on hidden clear dates of {'`romania`' if real else 'a simulated series'}:"
    table(title, "method", *BANDS, "all", "coverage")
    for name, parts in misses.items():
        squares = np.asarray(np.mean(np.concatenate(parts, 3) ** 2, (0, 1, 3), np.float64))
        coverage = f"{np.concatenate(covered, 3).mean():.1%}" if name == "fctn" else ""
        row(name, *(f"{square**0.5:.4f}" for square in (*squares, squares.mean())), coverage)
    _cost(np.where(masked, np.nan, truth), dates)


def _cost(series: Array, dates: Array) -> None:
    table("What screening adds to `complete`:", "shape", "screening ÷ the rest", "screening, µs an entry")
    cases = [(series, dates)]
    for length in (365, 1825):
        daily = cloudy_series(8, length)
        daily[..., ::10] -= 2  # overcast dates, so that areas are sought too
        cases.append((daily, np.datetime64("2000-01-01", "ns") + np.arange(length).astype("m8[D]")))
    for values, days in cases:
        started = time.perf_counter()
        stages = _complete(values, days, error=False).report["stages"]
        screening = sum(stage["seconds"] for stage in stages if stage["name"] == "screening")
        ratio = screening / (time.perf_counter() - started - screening)
        row("×".join(map(str, values.shape)), f"{ratio:.2f}", f"{1e6 * screening / values.size:.2f}")
