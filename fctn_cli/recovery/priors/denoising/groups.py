"""Denoising by groups of similar patches, each filtered with its own full covariance.

A group is a matrix with one patch in each row. Its singular values are kept where they stand above those of noise, and
dropped below. Each pass starts from the last estimate with a part of the removed noise put back, so that detail which
one pass has lost can return: the iterative regularisation of WNNM (Gu et al., 2014).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compiled import vector_kernel
from fctn_cli.recovery.measurement.noise_spectrum import WHITE, NoiseSpectrum
from fctn_cli.recovery.priors.denoising.components import first_estimate, principal_axes
from fctn_cli.recovery.priors.groups.matching import Matcher, Search
from fctn_cli.recovery.priors.groups.shrinkage import Batch, average_groups
from fctn_cli.recovery.priors.motion.clips import as_clip, from_clip
from fctn_cli.tensor.transforms import apply_along

MOST_CHANNELS = 8  # principal components that a patch spans; the weaker ones stay as the pilot has them
FAINT = 0.003  # of the noise's variance: a component of the pilot with less power is not worth a place in the patches
LEAST_SIDE = 16  # a smaller picture has too few patches to choose from
MATCHED_NOISE = 0.15  # the share of the removed noise that is put back for matching, as it holds faint texture
RIDGE = 1e-6  # of a Gram matrix's trace: the least threshold at which float32 can invert it


class Pass(NamedTuple):
    kept: float  # the share of the removed noise that is put back
    threshold: float  # on the singular values, as a share of the largest that the whole noise would have
    wider: int = 0  # pixels, that are added to the usual side of a patch
    joint: bool = False  # whether a patch spans all channels, or each channel of a group is filtered by itself


ONE_PASS = (Pass(0.3, 0.5, joint=True),)
THREE_PASSES = (Pass(0.5, 0.7, wider=2), *ONE_PASS, Pass(0.2, 0.35))
SIX_PASSES = (
    Pass(0.5, 0.7, wider=2), Pass(0.4, 0.6, joint=True), Pass(0.3, 0.5, wider=2),
    Pass(0.3, 0.45, joint=True), Pass(0.2, 0.35), Pass(0.17, 0.3, joint=True),
)  # fmt: skip
# In a single picture, faint texture has no other picture to bear it out, and needs lower thresholds to survive.
GREY_PASSES = (
    Pass(0.8, 0.82, wider=2), Pass(0.4, 0.52), Pass(0.3, 0.42, wider=2),
    Pass(0.3, 0.4, wider=-2), Pass(0.2, 0.3), Pass(0.15, 0.24),
)  # fmt: skip


def denoise(
    noisy: Array,
    sigma: float = 1.0,
    spectrum: NoiseSpectrum = WHITE,
    pilot: Array | None = None,
    passes: Sequence[Pass] = THREE_PASSES,
    frame_axis: int | None = None,
    turn: int = 0,
    advance: Callable[[float], None] = lambda done: None,
) -> Array:
    """Remove noise of standard deviation `sigma` and that `spectrum` from … × rows × columns, which has no NaN.

    `pilot` is an estimate to start from. Patches are matched along the motion between the pictures of `frame_axis`,
    and span all other pictures. Each `turn` lays the patches out differently, so a loop should count it up.
    """
    noisy = (noisy / sigma).astype(np.float32, copy=False)
    pilot = first_estimate(noisy, spectrum) if pilot is None else (pilot / sigma).astype(np.float32, copy=False)
    if min(noisy.shape[-2:]) < LEAST_SIDE:
        return sigma * pilot
    samples, start = (as_clip(spectrum.whitened(each), frame_axis) for each in (noisy, pilot))
    mean = start.mean((0, 2, 3), keepdims=True)
    power, basis = principal_axes(start - mean, 1)
    basis = basis[: np.clip(np.sum(power > FAINT), 1, MOST_CHANNELS)]
    samples, first = (apply_along(each - mean, basis, 1) for each in (samples, start))
    estimate = first
    for count, step in enumerate(passes):
        removed = samples - estimate
        guide, search = estimate + MATCHED_NOISE * removed, _search(first.shape, step.wider, spectrum.is_white)
        groups = Matcher(guide, search).match(guide, turn * len(passes) + count)
        change = partial(_filter, step.threshold, 1 if step.joint else len(basis))
        estimate = average_groups(change, groups, estimate + step.kept * removed)
        advance((count + 1) / len(passes))
    gained = from_clip(apply_along(estimate - first, basis.T, 1), frame_axis, noisy.shape)
    return sigma * (pilot + spectrum.coloured(gained))


def _search(shape: tuple[int, ...], wider: int, white: bool) -> Search:
    """More channels tell patches apart in fewer pixels. Close matches along motion, and coarse noise, call for more."""
    frames, channels = shape[:2]
    if frames == 1:
        return Search(wider + (8 if not white else 6 if channels == 1 else 4), 48, 1, 800)
    return Search(wider + (8 if channels <= 3 else 4), 32, 13, 400)


def _filter(threshold: float, parts: int, batch: Batch) -> Array:
    """Filter each group, cut into that many `parts` along its channels."""
    count, members, _ = batch.patches.shape
    patches = batch.patches.reshape(count, members, parts, -1).swapaxes(1, 2)
    level = (threshold * (math.sqrt(members) + math.sqrt(patches.shape[-1]))) ** 2
    if patches.shape[-1] < members:
        patches -= patches @ _noise_projector(patches.mT @ patches, level)
    else:
        patches -= _noise_projector(patches @ patches.mT, level) @ patches
    return np.add(batch.patches, batch.means[:, None], out=batch.patches)


def _noise_projector(gram: Array, level: float) -> Array:
    """Matrices with the eigenvectors of `gram`, whose eigenvalues fall from 1 to 0 as those of `gram` pass `level`.

    They are the Wiener filter's complement A = (I + gram / level)⁻¹, made steeper by A → 3A² − 2A³. That takes one
    inverse and four products, and no eigenvectors.
    """
    gram = np.ascontiguousarray(gram)
    flat = gram.reshape(-1, *gram.shape[-2:])
    levels = np.maximum(np.float32(level), RIDGE * np.einsum("gii->g", flat))
    _invert_shifted(flat, levels, *np.empty((2, gram.shape[-1]), np.float32))
    for _ in range(2):
        square = gram @ gram
        gram *= -2
        np.einsum("...ii->...i", gram)[...] += 3
        gram = square @ gram
    return gram


@vector_kernel
def _invert_shifted(matrices: Array, levels: Array, row: Array, column: Array) -> None:
    """Replace each positive semidefinite matrix M by (I + M / level)⁻¹, by Gauss–Jordan elimination."""
    size = matrices.shape[1]
    for m in range(len(matrices)):
        for i in range(size):
            for k in range(size):
                matrices[m, i, k] /= levels[m]
            matrices[m, i, i] += np.float32(1)
        for pivot in range(size):
            inverse = np.float32(1) / matrices[m, pivot, pivot]
            for k in range(size):
                row[k] = matrices[m, pivot, k] * inverse
            row[pivot] = inverse
            for i in range(size):
                column[i], matrices[m, i, pivot] = matrices[m, i, pivot], 0
            for i in range(size):
                factor = column[i]
                for k in range(size):
                    matrices[m, i, k] -= factor * row[k]
            for k in range(size):
                matrices[m, pivot, k] = row[k]
