"""The iteration of Richardson and Lucy, with momentum.

Each step multiplies the scene, so it gathers light into what is bright already. That suits beads, filaments and stars,
which a prior on patches leaves too wide. On other scenes it only adds noise.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.measurement.blur import Blurred
from fctn_cli.recovery.pictures import blurred

DARK = 0.02  # the quantile of the smoothed samples that is taken for the background


def richardson_lucy(samples: Blurred, scene: Array) -> Iterator[Array]:
    """Yield `scene`, and then the same after each step. The steps work on the light above the background."""
    yield scene
    blur, axes = samples.blur, tuple({*samples.blur.axes, scene.ndim - 2, scene.ndim - 1})
    zero = np.maximum(np.float32(samples.least), (samples.values - samples.noise).min(axes, keepdims=True))
    values, noise = samples.values - zero, np.float32(samples.noise.mean())
    background = 0.9 * np.quantile(blurred(values, 1, 2), DARK, axes, keepdims=True).astype(np.float32) + noise / 100
    light = earlier = np.maximum(scene - zero - background, 0) + 0.01 * scene.std(axes, keepdims=True)
    seen = np.maximum(blur.adjoint(np.ones_like(values)), 0.1)  # the share of a point's light that reaches the samples
    for step in count():
        ahead, earlier = np.maximum(light + np.float32(step / (step + 3)) * (light - earlier), light / 10), light
        ratio = values / np.maximum(blur.forward(ahead) + background, noise / 100)
        light = ahead * np.maximum(1 + blur.adjoint(ratio - 1) / seen, 1e-3)
        yield light + background + zero
