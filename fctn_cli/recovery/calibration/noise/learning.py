"""Learns a `Sensor` from a whole cube, in bounded memory, and says what it found."""

import math

import numpy as np

from fctn_cli.arrays import Array, Grid, Region, slabs
from fctn_cli.errors import InputError
from fctn_cli.recovery.calibration.lines.search import Lines, find_lines, picture_groups
from fctn_cli.recovery.calibration.noise.fit import fit_noise
from fctn_cli.recovery.calibration.noise.probe import CELLS, SIDE, measure_noise
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.noise_models import Gaussian, Poisson, Variances
from fctn_cli.recovery.measurement.outliers import plausible
from fctn_cli.recovery.measurement.sensor import Sensor, mended
from fctn_cli.recovery.monitor import Journal
from fctn_cli.recovery.priors.spectral.fit import TEXTURE

SAMPLE_ENTRIES, FEWEST_PIXELS = 120_000, 1024  # the latter measure a picture's level to 3%
MOST_PICTURES = 256  # that are probed together
MOST_PATCHES, SMALLEST_PATCH = 16, 16
GRAIN = 0.25  # of a picture's own standard deviation: what TEXTURE is of the range
LONE = 2  # times as strong must the noise be to be removed from one picture, whose texture may be unlike the rest
NEGLIGIBLE = 0.0025  # of the range: fainter noise is not worth a word


def learn_sensor(
    observed: Grid, limits: tuple[float, float], seen: Array, likelihood: Likelihood, unit: float, journal: Journal
) -> Sensor:
    """`limits` are the extreme samples, `seen` marks the pixels with any, and `likelihood` is what the user stated.

    The journal's figures are multiplied by `unit`, to be in the data's units.
    """
    others, name = observed.shape[2:], likelihood.noise
    patches, groups = _patches(seen, math.prod(others)), list(picture_groups(others, MOST_PICTURES))
    low, high = _plausible_range(observed, patches, groups, limits)
    if low == high:
        return Sensor(Lines.none(observed.shape), Gaussian(), np.ones(others), np.zeros(others, bool), True, 0.0)
    with journal.stage("faulty lines"):
        lines = find_lines(observed, low, high) if likelihood.lines else Lines.none(observed.shape)
    with journal.stage("noise model"):
        table, exact = np.zeros((3, *others, CELLS)), True
        for group in groups:
            sample = np.hstack(
                [mended(observed[patch + group], lines.part(patch + group), high - low) for patch in patches]
            )
            if np.isfinite(sample).any():
                cells, dense = measure_noise(_as_pictures((sample - low) / (high - low)))
                table[(slice(None), *group)], exact = cells.reshape(3, *sample.shape[2:], CELLS), exact and dense
        means, variances, counts = table.reshape(3, -1, CELLS)
        measured = Variances(low + (high - low) * means, (high - low) ** 2 * variances, counts, low)
        # Errors of prediction and missed outliers would pass for noise that grows with the signal.
        fitted = fit_noise(measured, "gaussian" if name == "auto" and not exact else name) if variances.any() else None
    journal.options_read += ["noise", "lines"]
    journal.figures["lines"] = lines.listed(unit)
    if fitted is None:
        if name == "rician" and low < 0:
            raise InputError(
                f"Rician noise is never negative, and the least sample is {low * unit:g}. Leave out --noise."
            )
        unknown = not counts.any()  # no picture has samples enough, so each block's fit must look for the noise
        journal.figures |= {"noise_model": None, "band_noise": None if unknown else [0.0] * math.prod(others)}
        return Sensor(lines, Gaussian(), np.ones(others), np.full(others, unknown), exact and not unknown, high - low)
    model, deviations = fitted.model, fitted.deviations.reshape(others)
    noisy = _loud(deviations, _contrasts(observed, low, high), high - low) if name == "auto" else np.ones(others, bool)
    journal.figures |= {"noise_model": model.name, "band_noise": (unit * deviations).ravel().tolist()}
    if isinstance(model, Poisson):
        journal.figures["photon_gain"] = unit * float(np.median(fitted.levels**2))
    if not noisy.all() and (left := math.sqrt(np.mean(deviations[~noisy] ** 2))) > NEGLIGIBLE * (high - low):
        where = f" in {np.sum(~noisy)} of {noisy.size} bands" if noisy.any() else ""
        journal.notes.append(
            f"Faint noise of about {unit * left:.2g} ({left / (high - low):.1%} of the range) is left alone{where}, "
            f"as it may be the scene's own grain. --noise {model.name} removes it."
        )
    return Sensor(lines, model, fitted.levels.reshape(others), noisy, exact, high - low)


def _loud(deviations: Array, contrasts: Array, span: float) -> Array:
    """The pictures whose noise is too strong to be the scene's grain, against the range or their own `contrasts`."""
    if math.sqrt(np.mean(deviations**2)) > TEXTURE * span:
        return np.ones(deviations.shape, bool)
    relative = deviations / np.where(contrasts > 0, contrasts, np.inf)
    least = GRAIN / LONE if np.median(relative) > GRAIN else GRAIN * LONE
    return np.asarray((deviations > LONE * TEXTURE * span) | (relative > least))


def _contrasts(observed: Grid, low: float, high: float) -> Array:
    """Each picture's standard deviation."""
    moments = np.zeros((3, *observed.shape[2:]))
    for region in slabs(observed.shape):
        values = observed[region].clip(low, high) - low
        known = np.isfinite(values)
        values = np.where(known, values, 0).astype(np.float64)
        moments[(slice(None), *region[2:])] += [each.sum((0, 1)) for each in (known, values, values**2)]
    _, mean, square = moments / np.maximum(moments[0], 1)
    return np.sqrt(np.maximum(square - mean**2, 0))


def _as_pictures(sample: Array) -> Array:
    squeezed = sample.reshape(*sample.shape[:2], *(length for length in sample.shape[2:] if length > 1))
    return np.ascontiguousarray(np.moveaxis(squeezed, (0, 1), (-2, -1)).clip(-1e6, 1e6), np.float32)


def _patches(seen: Array, pictures: int) -> list[Region]:
    """Patches of one size, spread evenly over the pixels that have samples; or all of a small picture."""
    pixels = max(SAMPLE_ENTRIES // pictures, FEWEST_PIXELS)
    if seen.size < 1.3 * pixels:
        return [(slice(0, seen.shape[0]), slice(0, seen.shape[1]))]
    side = max(math.ceil(math.sqrt(pixels / MOST_PATCHES) / SIDE) * SIDE, SMALLEST_PATCH)
    height, width = (min(side, length) for length in seen.shape)
    rows, columns = seen.shape[0] // height, seen.shape[1] // width
    cover = seen[: rows * height, : columns * width].reshape(rows, height, columns, width).sum((1, 3))
    row, column = np.nonzero(cover >= cover.max() / 2)
    golden = np.argsort(np.arange(1, len(row) + 1) * (math.sqrt(5) - 1) / 2 % 1)  # no period lines up with this order
    chosen = sorted(golden[: min(math.ceil(pixels / (height * width)), 4 * MOST_PATCHES)])
    corners = zip((row[chosen] * height).tolist(), (column[chosen] * width).tolist(), strict=True)
    return [(slice(top, top + height), slice(left, left + width)) for top, left in corners]


def _plausible_range(
    observed: Grid, patches: list[Region], groups: list[Region], limits: tuple[float, float]
) -> tuple[float, float]:
    """`limits`, unless they are far outside the bulk of the samples, as an undeclared −9999 is."""
    some = [observed[patch + group].ravel() for group in groups[:: 1 + len(groups) // 3] for patch in patches]
    values = np.concatenate([limits[:1], *some, limits[1:]])
    values = values[plausible(values)]
    return float(values.min()), float(values.max())
