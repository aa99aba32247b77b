"""Learns a `Sensor` from a whole cube, in bounded memory, and says what it found."""

import math
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array, Grid
from fctn_cli.errors import InputError
from fctn_cli.recovery.calibration.lines.search import Lines, find_lines
from fctn_cli.recovery.calibration.noise.measuring import measure
from fctn_cli.recovery.calibration.noise.sampling import Sampler
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.noise_models import Gaussian, Poisson, Rician, Speckle
from fctn_cli.recovery.measurement.sensor import Sensor
from fctn_cli.recovery.monitor import Journal
from fctn_cli.recovery.priors.spectral.fit import TEXTURE

GRAIN = 0.2  # of a picture's local contrast: what TEXTURE is of the range
LONE = 2.5  # times as strong must the noise be to be removed from one picture, whose texture may be unlike the rest
NEGLIGIBLE = 0.0025  # of the range: fainter noise is not worth a word


def learn_sensor(
    observed: Grid, limits: tuple[float, float], seen: Array, likelihood: Likelihood, unit: float, journal: Journal
) -> Sensor:
    """`limits` are the extreme samples, `seen` marks the pixels with any, and `likelihood` is what the user stated.

    The journal's figures are multiplied by `unit`, to be in the data's units.
    """
    others, name, sampler = observed.shape[2:], likelihood.noise, Sampler.of(observed, limits, seen)
    low, span = sampler.low, sampler.high - sampler.low
    if name in (Rician.name, Speckle.name) and low < 0:
        raise InputError(
            f"Under --noise {name} values are never negative, and the least is {low * unit:g}. Leave out --noise."
        )
    silent = Sensor(sampler.lines, Gaussian(), np.ones(others), np.zeros(others), np.zeros(others, bool), True, span)
    if not span:
        return silent
    with journal.stage("faulty lines"):
        lines = find_lines(observed, low, sampler.high) if likelihood.lines else Lines.none(observed.shape)
    with journal.stage("noise model"):
        measured = measure(replace(sampler, lines=lines), name, likelihood.white, likelihood.outliers == "tube")
    journal.options_read += ["noise", "lines"]
    journal.figures["lines"] = lines.listed(unit)
    if measured.fitted is None:
        unknown = not measured.table.counts.any()  # too few samples, so each block's fit must look for the noise
        journal.figures |= {"noise_model": None, "band_noise": None if unknown else [0.0] * math.prod(others)}
        return replace(silent, lines=lines, noisy=np.full(others, unknown), exact=measured.dense and not unknown)
    model, levels, deviations = measured.fitted
    noisy = _loud(deviations, measured.contrasts, span) | (name != "auto" or likelihood.however_faint)
    levels, deviations, noisy = (each.reshape(others) for each in (levels, deviations, noisy))
    sensor = Sensor(lines, model, levels, deviations, noisy, measured.dense, span, measured.spectrum, measured.clean)
    _report(sensor, unit, journal)
    return sensor


def _loud(deviations: Array, contrasts: Array, span: float) -> Array:
    """The pictures whose noise is too strong to be the scene's grain, against the range or their local `contrasts`."""
    strength = np.fmax(deviations / (TEXTURE * span), deviations / (GRAIN * np.where(contrasts > 0, contrasts, np.nan)))
    return np.asarray((strength > LONE) | (np.median(strength) > 1) | (np.mean(deviations**2) > (TEXTURE * span) ** 2))


def _report(sensor: Sensor, unit: float, journal: Journal) -> None:
    model, deviations, noisy = sensor.noise, sensor.deviations, sensor.noisy
    journal.figures |= {
        "noise_model": model.name,
        "band_noise": (unit * deviations).ravel().tolist(),
        "noise_correlation": round(sensor.spectrum.correlation, 3),
    }
    if isinstance(model, Poisson):
        journal.figures["photon_gain"] = unit * float(np.median(sensor.levels**2))
    if isinstance(model, Speckle):
        journal.figures["looks"] = float(np.median(model.looks(sensor.levels)))
    if noisy.any() and not sensor.spectrum.is_white:
        journal.notes.append(
            f"The noise is correlated between neighbours, by about {sensor.spectrum.correlation:.1f}. Fine, even "
            "texture can pass for such noise: --save-difference shows what was removed."
        )
    if not noisy.all() and (left := math.sqrt(np.mean(deviations[~noisy] ** 2))) > NEGLIGIBLE * sensor.span:
        where = f" in {np.sum(~noisy)} of {noisy.size} bands" if noisy.any() else ""
        journal.notes.append(
            f"Faint noise of about {unit * left:.2g} ({left / sensor.span:.1%} of the range) is left alone{where}, "
            f"as it may be the scene's own grain. --noise {model.name} removes it."
        )
