"""Fills the cache of compiled loops, by running small jobs that reach every one with the types that real jobs use."""

import warnings

import numpy as np

from fctn_cli import api
from fctn_cli.compression.coding import wavefronts
from fctn_cli.compression.coding.planes import pack_planes


def call_every_kernel() -> None:
    """A new kernel needs a job here that calls it. A test finds one that has none."""
    rng = np.random.default_rng(0)
    row, column, band, date = np.ogrid[:40, :40, :3, :8]
    scene = (np.sin((row + date) / 5 + band) * np.cos(column / 7) + np.sin(row * column / 40) / 4).astype(np.float32)
    noisy = scene + 0.2 * rng.standard_normal(scene.shape, np.float32)
    clouded = np.where((abs(row - 20) < 8) & (abs(column - 5 * date) < 8), np.nan, noisy)
    with warnings.catch_warnings(action="ignore"):
        api.restore(np.where(rng.random(scene.shape) < 0.3, scene, np.nan), axes="YXCT")
        api.restore(clouded, axes="YXBT")
        api.restore(clouded, axes="YXBT", outliers="regions")
        api.restore(noisy[..., 0], axes="YXC", noise="gaussian")
        api.restore(noisy[..., 0, 0], axes="YX", mosaic="RGGB")
        for target in ({"psnr": 40}, {"max_error": 0.01}, {"tol": 1e-6}):
            api.expand(api.compress(noisy.astype(np.float64), **target))
    # Nothing writes the streams of archives 1 and 2 any more. This one holds a single zero.
    model, state = pack_planes(np.ones(1, np.uint8)), wavefronts.LOWEST_STATE.to_bytes(wavefronts.STATE_BYTES, "little")
    wavefronts.unpack_wavefronts(wavefronts.PREAMBLE.pack(1, 0, 1, 1, len(model), 0) + model + state, (1,))
