"""Measures the noise's spectrum in the flattest blocks of a cube, and tells it from that of texture.

A scene's power falls as f⁻² or faster, from the lowest frequencies on. White noise adds a floor to that. Noise that
was blurred, resampled or demosaiced adds a shoulder: its power is nearly level at first, and then falls steeply.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.noise_spectrum import WHITE, NoiseSpectrum
from fctn_cli.recovery.pictures import blurred
from fctn_cli.tensor.transforms import dct_matrix

BLOCK, COLOURS = 16, 3
RINGS = np.rint(np.hypot(*np.indices((BLOCK, BLOCK)))).astype(int).ravel()  # each coefficient's radial frequency
COARSE, FINE = (RINGS > 0) & (RINGS < 5), RINGS > 10  # the first choose the flat blocks, and the second hold a floor
MIDDLE = (RINGS >= 5) & (RINGS < 10)
FLAT = 0.2  # of the blocks: fewer hold less of the scene, and measure the noise worse
FEWEST_BLOCKS = 48  # over all components
LEVEL, BEND = 1.2, 0.5  # in −d log power / d log f: the steepest shoulder, and how much steeper the fall after it is
KNEES = 7, 3  # rings below which noise grows at most as 1/f: in a picture, and in a difference between pictures
UNEVEN = 2  # times as much as by chance may the noise's power differ between blocks
NEARLY_ALL = 0.6  # of the variance: correlated noise with hardly a scene beside it is more likely the scene
STEEP = 3  # the same exponent as LEVEL: a scene's colours fall more slowly, and a camera's colour noise faster
COLOURED = 0.03  # of the coarse power in brightness: with less in the colours, flat blocks show the scene
GREY_NOISE = 2  # times the power of a colour difference: about as much as a camera's noise has in brightness
OVERLOOKED = 1.1, 1.3  # blocks are also flat because their noise is weak: by chance, or in a camera by its curve


class BlockNoise(NamedTuple):
    spectrum: NoiseSpectrum
    variance: float
    unevenness: float  # of the quieter half of all blocks: least where the noise has been stabilised best


def measure_spectrum(patches: Array) -> BlockNoise | None:
    """The noise of patches × pictures × rows × columns, equally strong in all pictures; None from too few blocks."""
    powers = _periodograms(patches)
    if powers is None:
        return None
    unevenness = float(np.diff(np.quantile(_strengths(powers).mean(0), [0.05, 0.5]))[0])
    powers = _flattest(powers)
    flat = np.maximum(powers.mean(1), 1e-3 * np.abs(powers.mean(1)).mean(1, keepdims=True) + 1e-30)
    colour = patches.shape[1] == COLOURS
    spectra = flat if colour else flat.mean(0, keepdims=True)
    rings = np.array([np.bincount(RINGS, each) for each in spectra]) / np.bincount(RINGS)
    most = math.inf
    means = np.nansum(patches, (0, 2, 3), keepdims=True) / np.isfinite(patches).sum((0, 2, 3), keepdims=True).clip(1)
    shoulder = _has_shoulder(rings[0])
    even = shoulder or (colour and _is_shared(rings))
    even = even and spectra.mean() < NEARLY_ALL * np.nanmean(np.square(patches - means))
    even = even and np.median(_strengths(powers[:1] if colour else powers).std(1)) < UNEVEN
    if not (even or (colour and _is_demosaiced(rings))):
        return BlockNoise(WHITE, float(flat[:, FINE].mean(1).min()), unevenness)
    if not (even or shoulder):  # texture hides the noise in brightness
        most = GREY_NOISE * rings[1:, 2:4].mean(1).min()
    knees = [KNEES[1]] if len(spectra) < patches.shape[1] else [KNEES[0], *[KNEES[1]] * (len(spectra) - 1)]
    power = np.array([_without_scene(*each) for each in zip(spectra, rings, knees, strict=True)])
    power[0] = np.minimum(power[0], most)
    power = OVERLOOKED[colour] * np.exp(blurred(np.log(power.reshape(-1, BLOCK, BLOCK)), 1))
    return BlockNoise(NoiseSpectrum((power / power.mean()).astype(np.float32)), float(power.mean()), unevenness)


def _periodograms(patches: Array) -> Array | None:
    """Components × blocks × squared cosine coefficients.

    The components are a colour picture's opponents, or the weaker half of a stack's principal components: what
    repeated exposures or neighbouring bands share is the scene.
    """
    if min(patches.shape[-2:]) < BLOCK:
        return None
    count = patches.shape[1]
    windows = sliding_window_view(patches.swapaxes(0, 1), (BLOCK, BLOCK), (-2, -1))[:, :, :: BLOCK // 2, :: BLOCK // 2]
    blocks = windows.reshape(count, -1, BLOCK**2)
    known = np.isfinite(blocks)
    share = known.mean((0, 2), np.float32)
    means = np.where(known, blocks, 0).sum(2, keepdims=True) / np.maximum(known.sum(2, keepdims=True, dtype="f4"), 1)
    ends = (extreme.reduce(blocks, (1, 2), keepdims=True) for extreme in (np.fmin, np.fmax))
    clipped = np.max([np.mean(blocks == end, (0, 2)) for end in ends], 0)
    centred = np.where(known, blocks - means, 0)
    usable = (share > 0.5) & (clipped < 0.2) & centred.any((0, 2))
    components = COLOURS if count == COLOURS else math.ceil(count / 2)
    if usable.sum() * components < FEWEST_BLOCKS:
        return None
    pictures, share = centred[:, usable].reshape(count, -1), share[usable, None]
    basis = dct_matrix(count) if count == COLOURS else np.linalg.eigh(pictures @ pictures.T)[1].T[:components]
    cosines = dct_matrix(BLOCK)
    powers = np.square(cosines @ (basis @ pictures).reshape(components, -1, BLOCK, BLOCK) @ cosines.T)
    powers = powers.reshape(components, -1, BLOCK**2)
    # Missing entries count as 0, which weakens the spectrum and spreads a part of it evenly.
    return (powers - (1 - share) * powers.mean(2, keepdims=True)) / share**2


def _flattest(powers: Array) -> Array:
    """The same for the blocks with the least coarse detail."""
    coarse = np.abs(powers[..., COARSE])
    usual = np.median(coarse, 1, keepdims=True)
    for _ in range(2):
        detail = np.mean(coarse / (usual + 1e-6 * usual.max() + 1e-30), (0, 2))
        flat = np.argsort(detail)[: math.ceil(FLAT * len(detail))]
        usual = coarse[:, flat].mean(1, keepdims=True)
    return powers[:, flat]


def _strengths(powers: Array) -> Array:
    """Components × blocks: the log of the power at middle frequencies, in units of its spread by chance."""
    middle = np.abs(powers[..., MIDDLE])
    usual = np.median(middle, 1, keepdims=True)
    return np.log(np.mean(middle / (usual + 1e-30), 2) + 1e-30) / math.sqrt(2 / MIDDLE.sum())


def _fall(rings: Array, first: int) -> float:
    """The exponent with which the power falls over the octave from that ring on."""
    return math.log2(rings[first] / rings[2 * first])


def _has_shoulder(rings: Array) -> bool:
    shoulder = min(_fall(rings, first) for first in (2, 3, 4))
    return shoulder < LEVEL and _fall(rings, 7) > max(shoulder, 0) + BEND


def _is_shared(rings: Array) -> bool:
    """Whether the colours have a floor of white noise that is largely the same in all."""
    floors = rings[:, 10:15].mean(1)
    return _fall(rings[0], 7) < BEND and floors[0] > GREY_NOISE * floors[1:].max()


def _is_demosaiced(rings: Array) -> bool:
    """Whether the colour differences have the coarse blotches that a camera's processing leaves of its noise."""
    blotches = rings[1:, 2:4].mean(1).min()
    return min(_fall(each, 4) for each in rings[1:]) > STEEP and blotches > COLOURED * rings[0, 2:4].mean()


def _without_scene(spectrum: Array, rings: Array, knee: int) -> Array:
    """At the lowest frequencies even flat blocks hold some of the scene. There the noise is carried on from above."""
    noise = rings.copy()
    noise[1:knee] = np.minimum(rings[1:knee], rings[knee] * knee / np.arange(1, knee))
    return np.where(RINGS > 0, spectrum * (noise / rings)[RINGS], noise[1])
