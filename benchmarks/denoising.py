"""`robust` on grey photos beside BM3D, which is told the noise."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import fctn_cli
from benchmarks.harness import read, row, table, unit_range
from fctn_cli.arrays import Array

SIGMA = 25 / 255
BLUR = 0.8  # pixels: the standard deviation of the Gaussian that correlates the noise


def run(data: Path) -> None:
    import bm3d
    from skimage.data import camera

    photos = {"photo": unit_range(read(data / "photo.h5")).mean(2), "camera": unit_range(camera())}
    white = np.random.default_rng(0).standard_normal(photos["photo"].shape)
    kernel = gaussian_filter(np.pad([[1.0]], 4), BLUR)
    gain = SIGMA / 2 / np.linalg.norm(kernel)
    spectrum = white.size * np.abs(np.fft.fft2(gain * kernel, white.shape)) ** 2
    cases = [(f"`{name}`, white, 25 of 255", truth, SIGMA * white, SIGMA) for name, truth in photos.items()]
    cases.append(("`photo`, correlated, 12.5 of 255", photos["photo"], gain * gaussian_filter(white, BLUR), spectrum))
    _timed(fctn_cli.robust, photos["photo"][:64, :64] + SIGMA * white[:64, :64])  # loads the compiled loops
    table("PSNR in dB, and CPU seconds:", "picture and noise", "BM3D", "`robust`", "CPU ÷ BM3D's")
    for name, truth, noise, told in cases:
        runs = [_timed(method, truth + noise) for method in (partial(bm3d.bm3d, sigma_psd=told), fctn_cli.robust)]
        cells = (f"{-10 * np.log10(np.mean((x.clip(0, 1) - truth) ** 2)):.2f} ({cpu:.1f} s)" for x, cpu in runs)
        row(name, *cells, f"{runs[1][1] / runs[0][1]:.2f}")


def _timed(method: Callable[[Array], Array], noisy: Array) -> tuple[Array, float]:
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        return method(noisy.astype(np.float32)), time.process_time() - started
