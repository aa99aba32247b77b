"""Measures the noise in a sample of a cube, whatever is missing from it or wild.

A short fit of the spectral model finds the outliers and fills the gaps. What is left of the highest spatial
frequencies, once the pictures' common components are taken away, is noise.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.medians import median, spread
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.mask import find_holes, mirrored, persistence
from fctn_cli.recovery.measurement.outliers import COARSE
from fctn_cli.recovery.priors.spectral.fit import SpectralFit, fit_whole
from fctn_cli.recovery.problem import EFFORTS
from fctn_cli.tensor.transforms import dct_matrix

SHORT_FIT = replace(EFFORTS["fast"], spectral_steps=8)
SIDE = 4  # of the blocks whose cosine transforms hold the high frequencies
DENSE = 0.4  # with a smaller share of inliers, the high frequencies are mostly those of the filled entries
WILD = 0.1  # with a larger share of outliers, those that a short fit has missed pass for noise
RARE = 0.002  # a smaller share of outliers needs no mixture
NEAR = 16  # pixels over which the local contrast is taken
ENOUGH = 4000  # coefficients in a picture; with fewer, lower frequencies are taken too
CELLS, FEWEST = 12, 40  # of like brightness in a picture, and the samples in one
ROUNDS = 4  # of whitening; filling gaps takes three times as many
CLIP, CLIPPED_VARIANCE = 2.5, 0.9776  # E[min(n², CLIP²)] for standard normal n


class Probe(NamedTuple):
    cells: Array  # each one's mean, variance and count, as 3 × pictures × cells
    contrasts: Array  # each picture's usual standard deviation among near pixels
    dense: bool  # whether the samples were dense enough for the variances to be the noise's alone
    clean: bool  # whether outliers are rare


def probe_noise(sample: Array) -> Probe:
    """`sample` is … × rows × columns, near the unit range."""
    known = np.isfinite(sample)
    holes = find_holes(known)
    wide = holes.any() and min(persistence(~holes, axis) for axis in (-2, -1)) > 0.5
    papered = mirrored(sample, holes) if wide else sample
    levels = np.unique(sample[known].round(5))
    step = float(np.diff(levels).min()) if 1 < len(levels) < COARSE else 0.0  # as with counts of a few photons
    likelihood = Likelihood(noisy=True, outliers="entry", step=step, noise="poisson" if step else "gaussian")
    fit = fit_whole(papered, np.empty(0, int), likelihood, SHORT_FIT, None, lambda done: None)
    inliers = known & (fit.chance > 0.5)
    filled = np.where(inliers, sample, fit.levels.apply(fit.estimate))
    area = np.count_nonzero(~holes) if wide else sample.size
    doubted = 1 - fit.chance[known].mean()  # under strong noise, many outliers are doubted and few are rejected
    if min(sample.shape[-2:]) >= 2 * SIDE and inliers.sum() > DENSE * area and doubted < WILD:
        cells = _by_brightness(*_high_frequencies(filled, inliers, holes & wide))
        if cells[2].any():  # false if every block touches a hole
            clean = inliers.sum() > (1 - RARE) * known.sum()
            return Probe(cells, _contrasts(filled), True, bool(clean))
    return Probe(_by_brightness(*_prediction_errors(sample, inliers, fit)), _contrasts(filled), False, False)


def probe_trusting(sample: Array) -> Probe:
    """The same if no sample is an outlier. Only blocks without a gap count, so it needs no fit."""
    known = np.isfinite(sample)
    if min(sample.shape[-2:]) < 2 * SIDE or min(persistence(known, axis) for axis in (-2, -1)) < 1 - WILD:
        return Probe(np.zeros((3, *sample.shape[:-2], CELLS)), np.zeros(sample.shape[:-2]), False, False)
    cells = _by_brightness(*_high_frequencies(np.where(known, sample, 0), known, ~known), robust=False)
    return Probe(cells, _contrasts(sample), bool(cells[2].any()), True)


def _blocks(values: Array, side: int) -> Array:
    """Pictures × blocks × the pixels of one. In a smaller picture the blocks are smaller."""
    height, width = (min(side, length) for length in values.shape[-2:])
    rows, columns = values.shape[-2] // height, values.shape[-1] // width
    cut = values[..., : rows * height, : columns * width].reshape(-1, rows, height, columns, width)
    return cut.swapaxes(2, 3).reshape(-1, rows * columns, height * width)


def _contrasts(sample: Array) -> Array:
    deviations = _blocks(sample, NEAR).std(-1)
    return np.nan_to_num(median(np.where(deviations > 0, deviations, np.nan)))


def _prediction_errors(sample: Array, inliers: Array, fit: SpectralFit) -> tuple[Array, Array]:
    """The errors of predictions that did not see the sample, scaled to the noise that the fit found."""
    predicted, pictures = fit.levels.apply(fit.prior), (-1, sample.shape[-2] * sample.shape[-1])
    errors = np.where(inliers, sample - predicted, np.nan)
    share = fit.noise / max(float(np.mean((errors / fit.levels.scale)[inliers] ** 2)), 1e-30) if inliers.any() else 0
    return errors.reshape(pictures) * math.sqrt(min(share, 1)), predicted.reshape(pictures)


def _high_frequencies(sample: Array, inliers: Array, holes: Array) -> tuple[Array, Array]:
    """Pictures × coefficients that have the noise's variance, NaN where unknown; and the scene's level at each.

    `sample` is filled in where it has no `inliers`.
    """
    blocks = partial(_blocks, side=SIDE)
    filled, share = blocks(sample), blocks(inliers).mean(-1)
    frequencies = np.add.outer(np.arange(SIDE), np.arange(SIDE)).ravel()
    highest = np.argsort(-frequencies, kind="stable")[: np.clip(ENOUGH // filled.shape[1], 3, 13)]
    coefficients = filled @ np.kron(dct_matrix(SIDE), dct_matrix(SIDE))[highest].T
    samples = np.where(blocks(inliers), filled, np.nan)
    usable = (share >= DENSE / 2) & (np.fmin.reduce(samples, -1) < np.fmax.reduce(samples, -1))  # not a blank region
    usable &= ~blocks(holes).any(-1)
    share, means = (np.repeat(each, len(highest), 1) for each in (np.where(usable, share, np.nan), filled.mean(-1)))
    residuals = _own_parts(coefficients.reshape(len(filled), -1).astype(np.float64), share)
    return residuals, means


def _own_parts(values: Array, share: Array) -> Array:
    """What the pictures' common components leave of `values`, with the variance that the noise had before.

    The components are those above the Marchenko–Pastur edge (Veraart et al., 2016), once each picture is divided by its
    noise. That starts from its regression on all others, as in HySime (Bioucas-Dias and Nascimento, 2008).
    """
    (count, length), usable = values.shape, np.isfinite(share)
    values = np.where(usable, values, 0)
    moments = values @ values.T / length
    least = 1e-8 * np.diag(moments).mean() + 1e-30
    variance = 1 / np.diag(np.linalg.inv(moments + least * np.eye(count))) / max(1 - count / length, 0.1)
    for _ in range(ROUNDS if usable.all() else 3 * ROUNDS):
        deviation = np.sqrt(variance + least)[:, None]
        white = values / deviation
        power, vectors = np.linalg.eigh(white @ white.T / length)
        rank = min(int(np.sum(power > 1.1 * (1 + math.sqrt(count / length)) ** 2)), count // 2)
        common = vectors[:, count - rank :]
        shared = deviation * (common @ (common.T @ white))
        values = np.where(usable, values, shared)  # zeros in a gap would distort the shared components
        left = np.maximum(1 - np.sum(common**2, 1), 0.02) * max(1 - rank / length, 0.1)
        variance = np.sum((values - shared) ** 2, 1) / np.maximum(usable.sum(1), 1) / left
    return (values - shared) / np.sqrt(left[:, None] * share)


def _by_brightness(residuals: Array, means: Array, robust: bool = True) -> Array:
    """Cut each picture's residuals into cells of like mean. `robust` variances are Winsorised, against edges."""
    counts = np.isfinite(residuals).sum(1)
    cells = np.clip(counts // FEWEST, 1, CELLS)
    order = np.argsort(np.where(np.isfinite(residuals), means, np.inf), 1)
    table = np.zeros((3, len(residuals), CELLS))
    for picture in np.flatnonzero(counts >= FEWEST // 4):
        used, size = cells[picture], counts[picture] // cells[picture]
        at = order[picture, : used * size].reshape(used, size)
        squares, variance = residuals[picture, at] ** 2, spread(residuals[picture, at]) ** 2
        for _ in range(3):
            variance = np.minimum(squares, CLIP**2 * variance[:, None]).mean(1) / CLIPPED_VARIANCE
        table[:, picture, :used] = (
            means[picture, at].mean(1),
            variance if robust else squares.mean(1),
            np.full(used, size),
        )
    return table
