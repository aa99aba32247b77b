"""Regular masks, against the best Gaussian mean of the samples."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import fctn_cli
from benchmarks.data import usual_clip
from benchmarks.harness import read, row, table, unit_range
from fctn_cli.arrays import Array

# True where known, from each entry's row, column and picture.
MASKS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "a chequerboard that alternates": lambda y, x, k: (y + x + k) % 2 == 0,
    "interlaced lines": lambda y, x, k: (y + k) % 2 == 0,
    "every fourth row and column": lambda y, x, k: (y % 4 == 0) & (x % 4 == 0),
    "the same, beside one whole picture": lambda y, x, k: (y % 4 == 0) & (x % 4 == 0) | (k == 0),
    "swaths that move": lambda y, x, k: (x + y // 3 + 9 * k) % 28 < 7,
}


def run(data: Path) -> None:
    scenes = {
        "photo": unit_range(read(data / "photo.h5"))[64:256, 128:320],
        "a grey video": unit_range(read(usual_clip(data)))[..., 1, :12],
    }
    title = "fctn's RMSE ÷ that of the best Gaussian mean; the error that it reports ÷ its true one; and its coverage:"
    table(title, "samples", *scenes)
    for name, rule in MASKS.items():
        row(name, *(_figures(truth, rule(*np.indices(truth.shape))) for truth in scenes.values()))


def _figures(truth: Array, known: Array) -> str:
    def rms(estimate: Array) -> float:
        return float(np.sqrt(np.mean((estimate - truth)[~known] ** 2)))

    def mean(width: float) -> Array:
        sums, counts = (gaussian_filter(each, (width, width, 0)) for each in (truth * known, known * 1.0))
        return np.asarray(sums / (counts + 1e-30))

    with warnings.catch_warnings(action="ignore"):
        restored = fctn_cli.restore(np.where(known, truth, np.nan))
    error, plain = rms(restored.values), min(rms(mean(width)) for width in (0.6, 1, 1.6, 2.5, 4, 6))
    coverage = np.mean((np.abs(restored.values - truth) <= 1.96 * restored.error)[~known])
    return f"{error / plain:.2f}; {restored.report['held_out_error'] / error:.2f}; {coverage:.0%}"
