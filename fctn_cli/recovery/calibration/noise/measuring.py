"""From a cube's samples to its noise: the model, each picture's level, the spectrum, and whether outliers are rare."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.recovery.calibration.noise.fit import QUIETEST, FittedNoise, fit_noise
from fctn_cli.recovery.calibration.noise.flat_blocks import COLOURS, BlockNoise, measure_spectrum
from fctn_cli.recovery.calibration.noise.floor import white_floor
from fctn_cli.recovery.calibration.noise.probe import CELLS, Probe, probe_noise, probe_trusting
from fctn_cli.recovery.calibration.noise.sampling import Sampler
from fctn_cli.recovery.calibration.outliers.spikes import find_spikes
from fctn_cli.recovery.measurement.noise_models import Gaussian, Poisson, Speckle, Variances
from fctn_cli.recovery.measurement.noise_spectrum import WHITE, NoiseSpectrum

MANY_PHOTONS = 0.97  # the stabilised noise's deviation; with less, the flattest blocks are those without a photon
CONTRADICTED = 0.5  # of the variance of skewed noise: its flattest blocks have somewhat less, but not so much less
DARKNESS = 0.02  # of the mean variance: in cells with less, such as those without a photon, a misfit does not count
EXPLAINED = 0.15  # of the differences in variance between dark and bright: the most that skewed noise leaves


@dataclass(frozen=True)
class Measured:
    table: Variances
    contrasts: Array  # each picture's usual standard deviation among near pixels
    dense: bool  # whether the samples were dense enough for the table to hold the noise alone
    clean: bool  # whether outliers are rare
    fitted: FittedNoise | None = None  # None without any noise
    spectrum: NoiseSpectrum = WHITE

    def refitted(self, name: str, factor: float = 1.0) -> "Measured":
        """With the variances multiplied by `factor`, and the likeliest model of the family `name`."""
        table = replace(self.table, variances=factor * self.table.variances)
        return replace(self, table=table, fitted=fit_noise(table, name) if table.variances.any() else None)


def measure(sampler: Sampler, name: str, white: bool = False, tubes: bool = False) -> Measured:
    """`name` is a family of noise models, or "auto". With `white`, whatever is correlated between pixels is scene.

    Bad `tubes` in a dark scene are both its brightest and its roughest places, and so would pass for speckle.
    """
    measured = _tabulate(sampler, probe_noise)
    # Errors of prediction and missed outliers would pass for noise that grows with the signal.
    measured = measured.refitted(Gaussian.name if name == "auto" and not measured.dense else name)
    if measured.fitted and not measured.clean:
        measured = _as_skewed_noise(sampler, name) or measured
    if tubes and name == "auto" and measured.fitted and isinstance(measured.fitted.model, Speckle):
        measured = measured.refitted(Poisson.name)
    if measured.fitted and isinstance(measured.fitted.model, Speckle) and measured.dense:
        measured = _on_logarithms(sampler, measured)
    if white:
        return _down_to_floor(sampler, measured)
    return _with_spectrum(sampler, measured, name) if measured.dense else measured


def _tabulate(sampler: Sampler, probe: Callable[[Array], Probe], through: FittedNoise | None = None) -> Measured:
    """Run the `probe` on each group of pictures. With `through`, it sees them stabilised."""
    others, dense, clean = sampler.observed.shape[2:], True, True
    cells, contrasts = np.zeros((3, *others, CELLS)), np.zeros(others)
    low, span = (0.0, 1.0) if through else (sampler.low, sampler.high - sampler.low)
    for group, sample in sampler:
        values = _stabilised(sample, through, others, group) if through else (sample - low) / span
        shape = *(length for length in sample.shape[:-2] if length > 1), *sample.shape[-2:]
        found = probe(np.ascontiguousarray(values.reshape(shape), np.float32))
        cells[(slice(None), *group)] = found.cells.reshape(3, *sample.shape[:-2], CELLS)
        contrasts[group] = found.contrasts.reshape(sample.shape[:-2])
        dense, clean = dense and found.dense, clean and found.clean
    means, variances, counts = cells.reshape(3, -1, CELLS)
    table = Variances(low + span * means, span**2 * variances, counts, sampler.low)
    return Measured(table, span * contrasts.ravel(), dense, clean)


def _stabilised(pictures: Array, fitted: FittedNoise, others: tuple[int, ...], group: Region) -> Array:
    levels = fitted.levels.reshape(others)[group].reshape(*pictures.shape[:-2], 1, 1)
    return fitted.model.stabilised(pictures, levels.astype(pictures.dtype))


def _as_skewed_noise(sampler: Sampler, name: str) -> Measured | None:
    """The noise with no sample left out, if what looked like outliers are the tails of few photons or of speckle.

    Its variance must then grow with the signal, and closely as the model says. That of outliers hardly does.
    """
    trusting = _tabulate(sampler, probe_trusting)
    skewed = trusting.refitted(name)
    if not (trusting.dense and skewed.fitted and skewed.fitted.model.skewed_about_the_scene):
        return None
    table, (model, levels, _) = trusting.table, skewed.fitted
    even = _misfit(table, np.ones_like(table.means) * skewed.fitted.deviations[:, None] ** 2)
    return skewed if _misfit(table, model.shape(table.means) * levels[:, None] ** 2) < EXPLAINED * even else None


def _misfit(table: Variances, expected: Array) -> float:
    """The spread of the log of measured over `expected` variance, from the darkest cells to the brightest."""
    counts = table.counts.sum(0)
    floor = DARKNESS * table.variances.mean(1, keepdims=True) + 1e-60
    ratios = np.sum(table.counts * (table.variances + floor) / (expected + floor), 0)[counts > 0] / counts[counts > 0]
    return float(np.log(ratios + 1e-30).std())


def _on_logarithms(sampler: Sampler, measured: Measured) -> Measured:
    """Speckle's long tail is cut short by a robust variance. That of its logarithm is not."""
    assert measured.fitted
    table = _tabulate(sampler, probe_trusting if measured.clean else probe_noise, measured.fitted).table
    return measured.refitted(Speckle.name, float(np.average(table.variances, weights=table.counts + 1e-30)) or 1.0)


def _down_to_floor(sampler: Sampler, measured: Measured) -> Measured:
    """Take out of the levels what the flattest blocks do not show."""
    if not (fitted := measured.fitted):
        return measured
    (group, patches), others = sampler.wide(), sampler.observed.shape[2:]
    floor = white_floor(np.stack([_stabilised(each, fitted, others, group) for each in patches]))
    return measured.refitted(fitted.model.name, floor) if floor and floor < 1 else measured


def _with_spectrum(sampler: Sampler, measured: Measured, name: str) -> Measured:
    """Correct the noise, which was taken from the highest frequencies, by what the flat blocks show."""
    fitted, others = measured.fitted, sampler.observed.shape[2:]
    if not fitted:
        return measured
    group, patches = sampler.wide()
    if not measured.clean:
        wild = [find_spikes(_stabilised(each, fitted, others, group)) for each in patches]
        patches = np.where(np.array(wild) | (patches == sampler.low) | (patches == sampler.high), np.nan, patches)

    def in_blocks(noise: FittedNoise) -> tuple[BlockNoise | None, FittedNoise]:
        stabilised = np.stack([_stabilised(each, noise, others, group) for each in patches], dtype=np.float32)
        return measure_spectrum(stabilised), noise

    def constant(model: Gaussian, shape: Array | float = 1.0) -> FittedNoise:
        deviations = (
            fitted.deviations if math.prod(others) > COLOURS else np.full_like(fitted.levels, fitted.deviations.max())
        )
        deviations = np.maximum(deviations, QUIETEST * deviations.max())
        return FittedNoise(model, deviations / np.sqrt(shape), deviations)

    # Correlated noise is faint at those frequencies, so they did not show how it depends on the signal or the colour.
    trials = [in_blocks(fitted)]
    if name == "auto" and (type(fitted.model) is not Gaussian or math.prod(others) == COLOURS):
        trials.append(in_blocks(constant(Gaussian())))
    if any(found and not found.spectrum.is_white for found, _ in trials):
        if name == "auto" and sampler.low >= 0 and math.prod(others) != COLOURS:
            trials.append(in_blocks(constant(Poisson(), measured.table.means.mean(1) + 1e-3 * sampler.high)))
        if math.prod(others) == COLOURS and not isinstance(fitted.model, Speckle):
            trials = trials[-1:]  # a camera's curve has changed how the noise grows
        found, noise = min(trials, key=lambda trial: trial[0].unevenness if trial[0] else math.inf)
        if found and not found.spectrum.is_white:
            spectrum = found.spectrum if math.prod(others) == patches.shape[1] else found.spectrum.pooled
            return replace(measured, fitted=noise.times(found.variance), spectrum=spectrum)
    # Both measures err by the texture that they let in, though the probe takes that out of many pictures.
    found, levels = trials[0][0], fitted.levels.reshape(others)[group].reshape(-1, 1, 1)
    if not found or math.prod(others) > COLOURS or fitted.model.evened_deviation(patches, levels) < MANY_PHOTONS:
        return measured
    most = 1 if type(fitted.model) is Gaussian else CONTRADICTED
    return replace(measured, fitted=fitted.times(found.variance)) if found.variance < most else measured
