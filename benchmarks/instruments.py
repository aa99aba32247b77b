"""Mosaics, coarse bands, blur and angles, each beside what people use. `python -m benchmarks.instruments FOLDER` draws
the pictures of docs/instruments.md."""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, zoom

import fctn_cli
from benchmarks.data import indian_pines, present
from benchmarks.harness import draw_sheet, read, row, table, unit_range
from fctn_cli.api import Restored
from fctn_cli.arrays import Array
from fctn_cli.files.mosaics import Pattern
from fctn_cli.recovery.measurement.averaging import averaged, repeated

RIM = 4  # pixels that are not scored, as OpenCV leaves a mosaic's edges rough
LUCY_STEPS = (3, 6, 10, 20, 40, 80)


@dataclass
class Case:
    """Arrays are rows × columns × the rest. `peers` makes the results of which the best is shown."""

    truth: Array
    given: Array
    options: dict[str, Any]
    peers: Callable[[], list[Array]]
    scored: Any = field(default_factory=lambda: np.s_[RIM:-RIM, RIM:-RIM])

    def restored(self, **more: Any) -> Restored:
        with warnings.catch_warnings(action="ignore"):
            return fctn_cli.restore(self.given, **{"threads": 1, **self.options, **more})

    def misses(self, result: Array) -> Array:
        misses = (result - self.truth)[self.scored]
        return np.asarray((misses + 180) % 360 - 180 if self.options.get("scale") == "angle" else misses)

    def rmse(self, result: Array) -> float:
        return float(np.sqrt(np.mean(np.square(self.misses(result)))))

    def peer(self) -> Array:
        return min(self.peers(), key=self.rmse)


def photo(name: str) -> Array:
    """One of scikit-image's, at half its size, which leaves no trace of the camera's own demosaicing."""
    from skimage import data

    values = data.stereo_motorcycle()[0] if name == "motorcycle" else getattr(data, name)()
    whole = np.moveaxis(values[: len(values) // 2 * 2, : values.shape[1] // 2 * 2], 2, 0)
    return np.moveaxis(averaged(whole.astype(np.float32) / 255, 2), 0, 2)


def mosaic(truth: Array, pattern: str) -> Case:
    bands = Pattern.parse(pattern).bands
    seen = np.tile(bands, truth.shape[:2])[: len(truth), : truth.shape[1], None] == np.arange(truth.shape[2])
    raw = (truth * seen).sum(2)

    def opencv() -> list[Array]:
        import cv2

        codes = cv2.COLOR_BayerRGGB2RGB, cv2.COLOR_BayerRGGB2RGB_EA, cv2.COLOR_BayerRGGB2RGB_VNG
        return [cv2.demosaicing((255 * raw).round().astype(np.uint8), code) / 255 for code in codes]

    def weighted_means() -> list[Array]:
        widths = [(share * len(bands), share * len(bands), 0) for share in (0.3, 0.4, 0.5)]
        return [gaussian_filter(truth * seen, each) / gaussian_filter(1.0 * seen, each) for each in widths]

    return Case(truth, raw, {"mosaic": pattern}, opencv if pattern == "RGGB" else weighted_means)


def coarse(truth: Array, fine: int, ratio: int) -> Case:
    """All but the first `fine` bands come in pixels of `ratio` times the size."""
    truth = truth[: len(truth) // ratio * ratio, : truth.shape[1] // ratio * ratio].astype(np.float32)
    cells = averaged(np.moveaxis(truth[..., fine:], 2, 0), ratio)

    def joined(bands: Array) -> Array:
        return np.dstack([truth[..., :fine], *bands])

    def cubic() -> list[Array]:
        return [joined(zoom(cells, (1, ratio, ratio), order=3, grid_mode=True, mode="reflect"))]

    return Case(truth, joined(repeated(cells, ratio)), {"sharpen": True, "axes": "YXB"}, cubic, np.s_[..., fine:])


def blur(truth: Array, widths: tuple[float, ...], noisy: Callable[[Array], Array]) -> Case:
    reaches = [(round(3.5 * width),) * 2 for width in widths]
    psf = gaussian_filter(np.pad(np.ones([1] * len(widths)), reaches), widths, truncate=3.5, mode="constant")
    given = noisy(gaussian_filter(truth, widths, truncate=3.5)).astype(np.float32)

    def richardson_lucy() -> list[Array]:
        from skimage import restoration

        padded = np.pad(given.clip(1e-6), 2 * np.array(reaches), "symmetric")  # or its edges would ring
        inner = tuple(slice(2 * reach, -2 * reach) for reach, _ in reaches)
        return [restoration.richardson_lucy(padded, psf, steps, clip=False)[inner] for steps in LUCY_STEPS]

    return Case(truth, given, {"psf": psf, "axes": "YXZ"[: truth.ndim]}, richardson_lucy, ...)


def blurred_photo(truth: Array, width: float, sigma: float) -> Case:
    noise = sigma * np.random.default_rng(0).standard_normal(truth.shape[:2])
    return blur(truth.mean(2), (width, width), lambda values: values + noise)


def filaments(shape: tuple[int, ...]) -> Case:
    """A simulated stack of fluorescent threads, with 200 photons at its brightest."""
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.standard_normal((2, *shape)), (0, 3, 3, 3))
    truth = np.exp(-8 * np.sum(np.square(fields / fields.std()), 0)) + 0.01
    return blur(truth, (1.3, 1.3, 2.2), lambda values: rng.poisson(200 * values) / 200)


def winds(shape: tuple[int, ...]) -> Case:
    """The direction of a simulated wind, 30% of which is under clouds."""
    east, north, cover = gaussian_filter(np.random.default_rng(0).standard_normal((3, *shape)), (0, 8, 8, 0.8))
    truth, hidden = np.degrees(np.arctan2(east, north)) % 360, cover > np.quantile(cover, 0.7)
    case = Case(
        truth, np.where(hidden, np.nan, truth).astype(np.float32), {"scale": "angle", "axes": "YXT"}, list, hidden
    )
    case.peers = lambda: [case.restored(scale="linear", error=False).values]
    return case


def sentinel_like(pines: Array) -> Array:
    """Blue, green, red and near infrared, and then the red edge and two bands of short-wave infrared."""
    return np.dstack([pines[..., first : first + 6].mean(2) for first in (7, 15, 25, 42, 33, 120, 175)])


def run(data: Path) -> None:
    pines = read(data / "hyperspectral.h5")
    photos = {name: photo(name) for name in ("astronaut", "coffee", "chelsea", "motorcycle")}
    spectra = {"hyperspectral": unit_range(pines[..., 5:101:6])}
    spectra |= {path.stem: unit_range(read(path))[..., ::2] for path in present(data, "toy")}
    scenes = {"hyperspectral": sentinel_like(pines)} | {path.stem: read(path) for path in present(data, "landsat")}
    cases = {f"Bayer, {name}": mosaic(each, "RGGB") for name, each in photos.items()}
    cases |= {f"4 × 4, `{name}`": mosaic(each, "4x4") for name, each in spectra.items()}
    cases |= {f"ratio {k}, `{name}`": coarse(each, 4, k) for name, each in scenes.items() for k in (2, 6)}
    cases["blur of 1.6 pixels, 1% noise, astronaut"] = blurred_photo(photos["astronaut"], 1.6, 0.01)
    cases["blur of 1 pixel, 4% noise, coffee"] = blurred_photo(photos["coffee"], 1, 0.04)
    cases["blur in 3D, photons, threads"] = filaments((64, 64, 24))
    cases["wind direction"] = winds((96, 96, 8))
    table("RMSE, in % of the range:", "case", "peer", "fctn", "gain in dB", "coverage")
    for name, case in cases.items():
        restored, span = case.restored(), np.ptp(case.truth[case.scored]) / 100
        ours, theirs, errors = case.rmse(restored.values), case.rmse(case.peer()), restored.error[case.scored]
        covered = np.mean((np.abs(case.misses(restored.values)) <= 1.96 * errors)[errors > 0])
        row(name, f"{theirs / span:.2f}", f"{ours / span:.2f}", f"{20 * np.log10(theirs / ours):.1f}", f"{covered:.0%}")


def run_speed(data: Path) -> None:
    pines, astronaut = read(data / "hyperspectral.h5"), photo("astronaut")

    def grown(picture: Array, entries: float) -> Array:
        side = round((entries / picture.shape[2]) ** 0.5)
        return np.pad(picture, [(0, side), (0, side), (0, 0)], "symmetric")[:side, :side]

    makers: dict[str, Callable[[float], Case]] = {
        "Bayer": lambda n: mosaic(grown(astronaut, n), "RGGB"),
        "4 × 4": lambda n: mosaic(grown(unit_range(pines[..., 5:101:6]), n), "4x4"),
        "ratio 2": lambda n: coarse(grown(sentinel_like(pines), n), 4, 2),
        "blur": lambda n: blurred_photo(grown(astronaut, 3 * n), 1.6, 0.01),
        "blur in 3D": lambda n: filaments((*[round((n / 32) ** 0.5)] * 2, 32)),
        "wind direction": lambda n: winds((*[round((n / 8) ** 0.5)] * 2, 8)),
    }
    table("CPU µs for each entry of the result, on one thread:", "case", "400,000 entries", "4 million")
    for name, make in makers.items():
        make(3e4).restored(error=False)  # loads the compiled code
        row(name, *(f"{_microseconds(make(entries)):.1f}" for entries in (4e5, 4e6)))


def _microseconds(case: Case) -> float:
    started = time.process_time()
    case.restored(error=False)
    return 1e6 * (time.process_time() - started) / case.truth.size


def draw_pictures(target: Path) -> None:
    """The input, the peer's result and fctn's."""
    from matplotlib import colormaps

    astronaut, bands = photo("astronaut"), sentinel_like(indian_pines())

    def panels(case: Case, tone: Callable[[Array], Array]) -> list[Array]:
        return [tone(each) for each in (case.given, case.peer(), case.restored(error=False).values)]

    def coloured(values: Array) -> Array:
        return values if values.ndim == 3 else np.dstack([values] * 3)

    low, high = np.quantile(bands[..., [6, 5, 4]], (0.01, 0.99), (0, 1))
    sheets = {
        "mosaic": panels(mosaic(astronaut, "RGGB"), lambda values: coloured(values)[150:205, 55:110]),
        "sharpen": panels(coarse(bands, 4, 3), lambda values: (values[:72, :72, [6, 5, 4]] - low) / (high - low)),
        "blur": panels(blurred_photo(astronaut, 1.6, 0.01), lambda values: coloured(values)[15:125, 60:170]),
        "angles": panels(winds((96, 96, 8)), lambda values: colormaps["hsv"](values[..., 4] / 360)[..., :3]),
    }
    for name, tones in sheets.items():
        draw_sheet(target / f"{name}.jpg", tones, smooth=name == "blur")


if __name__ == "__main__":
    draw_pictures(Path(sys.argv[1]))
