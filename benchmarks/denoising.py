"""`robust` on grey photos beside BM3D, which is told the noise level."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import fctn_cli
from benchmarks.harness import read, row, table, unit_range
from fctn_cli.arrays import Array

SIGMA = 25 / 255


def run(data: Path) -> None:
    import bm3d
    from skimage.data import camera

    photos = {"photo": unit_range(read(data / "photo.h5")).mean(2), "camera": unit_range(camera())}
    white = np.random.default_rng(0).standard_normal(photos["photo"].shape)
    _timed(fctn_cli.robust, photos["photo"][:64, :64] + SIGMA * white[:64, :64])  # loads the compiled loops
    table("PSNR in dB, and CPU seconds:", "picture", "BM3D", "`robust`", "CPU ÷ BM3D's")
    peer = partial(bm3d.bm3d, sigma_psd=SIGMA)
    for name, truth in photos.items():
        runs = [_timed(method, truth + SIGMA * white) for method in (peer, fctn_cli.robust)]
        cells = (f"{-10 * np.log10(np.mean((x.clip(0, 1) - truth) ** 2)):.2f} ({cpu:.1f} s)" for x, cpu in runs)
        row(f"`{name}`", *cells, f"{runs[1][1] / runs[0][1]:.2f}")


def _timed(method: Callable[[Array], Array], noisy: Array) -> tuple[Array, float]:
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        return method(noisy.astype(np.float32)), time.process_time() - started
