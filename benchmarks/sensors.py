"""`robust` and `quantize` on the noise that sensors make."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import fctn_cli
from benchmarks.data import usual_clip
from benchmarks.harness import read, row, table, unit_range
from fctn_cli.arrays import Array
from fctn_cli.degrade import dithered


def run(data: Path) -> None:
    rng = np.random.default_rng(0)
    bands = unit_range(read(data / "hyperspectral.h5"))[:72, :72]
    brain = unit_range(read(data / "brain.h5"))
    video = unit_range(read(usual_clip(data)))[..., :12]

    def noise(truth: Array) -> Array:
        return rng.standard_normal(truth.shape)

    uneven = bands + rng.uniform(0.02, 0.2, bands.shape[2]) * noise(bands)
    table("Mean PSNR of the pictures in dB, and seconds:", "noise", "input", "`--preset paper`", "default")
    _compare("`hyperspectral`, a level from 2 to 20% in each band", bands, uneven)
    _compare("the same with stripes, dead columns, and salt and pepper", bands, _with_faults(uneven, rng))
    _compare("`hyperspectral`, 30 photons at full scale", bands, rng.poisson(30 * bands) / 30)
    _compare("`brain`, Rician, 5%", brain, np.hypot(brain + 0.05 * noise(brain), 0.05 * noise(brain)))
    _compare("a video, Gaussian, 5%", video, video + 0.05 * noise(video))
    levels = dithered(video + 0.03 * noise(video), 0.1, rng)
    _compare("`quantize`: a video, Gaussian, 3%, in steps of 10%", video, levels, fctn_cli.quantize)


def _with_faults(noisy: Array, rng: np.random.Generator) -> Array:
    """A tenth of the columns striped in 30% of the bands and dead in 20%; a tenth of the pixels wild in 30%."""
    columns, bands = noisy.shape[1:], noisy.shape[2]
    striped, dead = ((rng.random(columns) < 0.1) & (rng.random(bands) < share) for share in (0.3, 0.2))
    wild = (rng.random(noisy.shape) < 0.1) & (rng.random(bands) < 0.3)
    values = np.where(dead, 0, noisy + striped * rng.uniform(-0.25, 0.25, columns))
    return np.where(wild, rng.integers(0, 2, noisy.shape), values)


def _compare(name: str, truth: Array, observed: Array, command: Callable[..., Array] = fctn_cli.robust) -> None:
    def psnr(values: Array) -> str:
        return f"{np.mean(-10 * np.log10(np.mean((values - truth) ** 2, (0, 1)))):.1f}"

    def cell(preset: str | None) -> str:
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            result = command(observed.astype(np.float32), preset=preset)
        return f"{psnr(result)} ({time.perf_counter() - started:.1f} s)"

    row(name, psnr(observed), cell("paper"), cell(None))
