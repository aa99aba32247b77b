"""Finds fixed-pattern noise, in which so many lines have an offset of their own that none stands out."""

import math

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.calibration.lines.faults import faults
from fctn_cli.recovery.calibration.lines.profiles import FAINTEST, SHORTEST
from fctn_cli.recovery.calibration.medians import median, medians_of_parts, spread
from fctn_cli.tensor.gradients import laplacian_eigenvalues
from fctn_cli.tensor.transforms import dct_matrix

FEWEST_LINES = 32
AGREEMENT = 2.5  # the steps that both halves of the lines share are this many times those that they do not
CHANCE = 8.25  # five standard errors of the logarithm of that ratio, times the root of the number of lines
ROUGH = 1.4  # second differences over first: √3 for independent offsets, and less for a scene, which is smooth
BROAD = 8  # the lowest frequencies, one in this many, show how much of the profile is the scene


def with_pattern(stripes: Array, across: Array) -> Array:
    """`stripes`, but with an offset for every line in the pictures where they leave a pattern.

    `across` is pictures × (lines − 1) × entries: the steps from each line to the next.
    With offsets of variance s² and steps of the scene of variance t², the Wiener filter takes the share
    λs² / (λs² + t²) of each cosine in the profile, λ being its eigenvalue of the Laplacian.
    """
    count, lines, length = len(across), across.shape[1] + 1, across.shape[2]
    if lines < FEWEST_LINES or length < 2 * SHORTEST:
        return stripes
    halves = medians_of_parts(across, 2)
    halves[np.isfinite(across).mean(-1) < 1 / 2] = np.nan  # neighbouring steps would share the errors of few samples
    known = np.zeros((count, lines))
    known[stripes["picture"], stripes["line"]] = stripes["offset"]
    steps, unshared = halves.mean(-1), spread(np.diff(halves)[..., 0] / 2)
    left = steps - np.diff(known)
    size, measured = spread(left), np.isfinite(steps).sum(1) >= FEWEST_LINES - 1
    rough = spread(np.diff(left)) > ROUGH * size
    least = max(AGREEMENT, math.exp(CHANCE / math.sqrt(lines)))
    (pictures,) = np.nonzero(measured & rough & (size > least * unshared) & (size > 2 * FAINTEST))
    if not len(pictures):
        return stripes
    steps, cosines, eigenvalues = np.nan_to_num(steps[pictures]), dct_matrix(lines), laplacian_eigenvalues(lines)
    spectrum = np.cumsum(np.insert(steps, 0, 0, 1), 1) @ cosines.T
    power = np.mean(steps**2, 1, keepdims=True) / 2 * eigenvalues
    broad = np.mean((spectrum**2 * eigenvalues - power)[:, 1 : lines // BROAD], 1)
    offsets = (spectrum * power / (power + np.maximum(broad, unshared[pictures] ** 2 + 1e-8)[:, None])) @ cosines
    offsets -= median(offsets)[:, None]
    picture, line = np.nonzero(offsets)
    pattern = faults(pictures[picture], line, 0, length, 1, offsets[picture, line])
    return np.concatenate([pattern, stripes[~np.isin(stripes["picture"], pictures)]])
