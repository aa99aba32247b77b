"""Deconvolution by half-quadratic splitting, with a denoiser as the prior.

Steps toward the samples alternate with the denoiser, which is told of less noise each time. The scene beyond the edges
is solved for too. Nothing is assumed of it, so the edges do not ring.
"""

import math
from collections.abc import Callable

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.recovery.measurement.blur import Blurred
from fctn_cli.recovery.priors.denoising.groups import Pass, denoise
from fctn_cli.recovery.priors.denoising.sliding import shrink_patches
from fctn_cli.recovery.solvers.conjugate_gradients import conjugate_gradients
from fctn_cli.recovery.tiles import Tiling
from fctn_cli.tensor.transforms import apply_along, dct_matrix

# The doubt about the estimate, in units of the noise, begins at a share of the scene's contrast, and falls to powers of
# that. The figures were chosen on photos under Gaussian and motion blur, with noise from 0.1 to 15% of the range.
FIRST_DOUBT, MIDDLE_POWER, LAST_POWER = 0.7, 0.8, 0.3
QUICK_STEPS, GROUP_STEPS = 5, 3  # down to the middle with sliding cosines as the denoiser, and then with groups
PATCH_SIDE, QUICK_LEVEL = 8, 0.55  # of the sliding cosines, and the share of the doubt that they take for noise
GROUPS = (Pass(1.0, 0.48, joint=True),)


def deconvolve(
    samples: Blurred, work: float, groups: bool, advance: Callable[[float], None] = lambda done: None
) -> Array:
    """The scene, with its margins. `work` multiplies the number of steps."""
    scene, noise = samples.blur.mirrored(samples.values), samples.noise
    noise = samples.blur.mirrored(noise) if noise.shape[-1] > 1 else noise
    contrast = float(np.sqrt(np.mean(np.var(samples.values, (-2, -1))) / np.mean(samples.noise**2)))
    first = max(FIRST_DOUBT * contrast, 1)
    quick = (first ** np.linspace(1, MIDDLE_POWER, math.ceil(work * QUICK_STEPS))).tolist()
    doubts = quick + (first ** np.linspace(MIDDLE_POWER, LAST_POWER, math.ceil(work * GROUP_STEPS))).tolist()
    for turn, doubt in enumerate(doubts):
        moved = (scene + _step(samples, scene, noise, doubt)) / noise
        if groups and turn >= len(quick):
            clean = denoise(moved, doubt, pilot=scene / noise, passes=GROUPS, frame_axis=samples.frame_axis, turn=turn)
        else:
            clean = _thresholded(moved, max(QUICK_LEVEL * doubt, 1), 3 + turn % 2)
        scene = np.maximum(clean * noise, np.float32(samples.least))
        advance((turn + 1) / len(doubts))
    return scene


def _thresholded(values: Array, level: float, step: int) -> Array:
    """A hard threshold in the cosine transforms of patches, which span a few neighbouring pictures too."""
    others, variances = values.ndim - 2, np.full((1, PATCH_SIDE, PATCH_SIDE), level**2, np.float32)
    tiling = Tiling(values.shape, (*[6] * others, 72, 72), (*[2] * others, PATCH_SIDE, PATCH_SIDE))
    bases = [dct_matrix(side) for side in tiling.tile_shape[:-2]]

    def filtered(regions: list[Region]) -> Array:
        tile = values[regions[0]]
        mean = tile.mean((-2, -1), keepdims=True)
        tile = tile - mean
        for axis, basis in enumerate(bases):
            tile = apply_along(tile, basis, axis)
        tile = shrink_patches(tile.reshape(-1, *tile.shape[-2:]), None, variances, step).reshape(tile.shape)
        for axis, basis in enumerate(bases):
            tile = apply_along(tile, basis.T, axis)
        return (tile + mean)[None]

    return tiling.blend(filtered, 1, lambda done: None)


def _step(samples: Blurred, scene: Array, noise: Array, doubt: float) -> Array:
    """The likeliest change of a `scene` that is in doubt by that many times the `noise`.

    With D and V the variances of that doubt and of the samples, it is D·Aᵀ·(A·D·Aᵀ + V)⁻¹·(y − A·scene). In this form
    the unknown surroundings slow the iteration far less than in the normal equations.
    """
    from scipy import fft

    blur = samples.blur
    power, ridge = np.square(np.abs(blur.response)), np.float32(doubt**-2)
    variance, own = ridge * (samples.noise**2 + samples.unsure), samples.noise

    def through(values: Array, gain: Array) -> Array:
        return blur.filtered(np.pad(values, blur.margins), gain)[blur.inside]

    def system(values: Array) -> Array:
        seen = blur.forward(noise**2 * blur.adjoint(values)) if noise.shape[-1] > 1 else own**2 * through(values, power)
        return seen + variance * values

    # Each preconditioner inverts the system for one kind of surroundings: none, or a mirror image.
    def periodic(values: Array) -> Array:
        return through(values / own, 1 / (power + ridge)) / own

    def mirrored(values: Array) -> Array:
        return fft.idctn(fft.dctn(values / own, axes=blur.axes) / (blur.mirrored_power + ridge), axes=blur.axes) / own

    misfit = samples.values - blur.forward(scene)
    steps = math.ceil(math.log(2 + doubt)) * (3 if samples.unsure.any() else 1)  # both worsen the conditioning
    return noise**2 * blur.adjoint(conjugate_gradients(system, misfit, steps, [mirrored, periodic]))
