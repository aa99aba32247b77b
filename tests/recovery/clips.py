"""Synthetic video, rows × columns × colour × time."""

import numpy as np
from scipy.ndimage import gaussian_filter

from tests.scenes import unit


def pan(side, frames, speed, seed=0):
    """A camera that moves `speed` pixels across and one down in each frame, over shapes with sharp edges."""
    rng = np.random.default_rng(seed)
    fields = gaussian_filter(rng.standard_normal((side + frames, side + speed * frames, 3)), (3, 3, 0))
    shapes = np.tanh(3 * fields / fields.std()) + 0.5 * fields / fields.std()
    picture = unit(shapes @ (0.7 + 0.3 * rng.random((3, 3))))
    return np.stack([picture[k : k + side, speed * k : speed * k + side] for k in range(frames)], 3)
