"""Conjugate gradients, for any positive definite system that is given as a function."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from fctn_cli.arrays import Array

Linear = Callable[[Array], Array]


def conjugate_gradients(system: Linear, residual: Array, steps: int, preconditioners: Sequence[Linear] = ()) -> Array:
    """About the x with system(x) = `residual`, from x = 0.

    The steps take the `preconditioners` in turn. That is allowed as each direction is made conjugate to the last few
    explicitly, which is the flexible form of the method (Notay, 2000).
    """
    solution, residual = np.zeros_like(residual), residual.copy()
    earlier: deque[tuple[Array, Array, float]] = deque(maxlen=max(2 * len(preconditioners) - 1, 1))
    for step in range(steps):
        direction = preconditioners[step % len(preconditioners)](residual) if preconditioners else residual.copy()
        for old, old_image, old_curvature in earlier:
            direction = direction - float(np.vdot(direction, old_image)) / old_curvature * old
        image = system(direction)
        curvature = float(np.vdot(direction, image))
        if not curvature > 1e-20:
            break
        length = float(np.vdot(residual, direction)) / curvature
        solution += length * direction
        residual -= length * image
        earlier.append((direction, image, curvature))
    return solution
