"""Forward differences with reflecting edges, and the linear system that the DCT solves for them."""

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.tensor.transforms import along, cosine_transform


def _cut(axis: int, start: int | None, stop: int | None) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop))


def gradient(tensor: Array, axis: int, out: Array | None = None) -> Array:
    """Return x[i + 1] − x[i] along `axis`, and 0 in the last place."""
    out = np.empty_like(tensor) if out is None else out
    np.subtract(tensor[_cut(axis, 1, None)], tensor[_cut(axis, None, -1)], out=out[_cut(axis, None, -1)])
    out[_cut(axis, -1, None)] = 0
    return out


def gradient_adjoint(tensor: Array, axis: int, out: Array | None = None) -> Array:
    """Return ∇ᵀ `tensor`, for the ∇ of `gradient`."""
    out = np.negative(tensor, out=out)
    out[_cut(axis, -1, None)] = 0
    out[_cut(axis, 1, None)] += tensor[_cut(axis, None, -1)]
    return out


def laplacian_eigenvalues(length: int) -> Array:
    """The eigenvalues of ∇ᵀ∇ along one axis. Its eigenvectors are the DCT's."""
    return (2 - 2 * np.cos(np.pi * np.arange(length) / length)).astype(np.float32)


class SmoothingSystem:
    """Solves (shift·I + Σ ∇ₜᵀ∇ₜ) x = b, the sum being over `axes`, by default all."""

    def __init__(self, shape: tuple[int, ...], axes: tuple[int, ...] | None = None, shift: float = 1.0) -> None:
        eigenvalues = (
            along(laplacian_eigenvalues(shape[axis]), axis, len(shape)) for axis in axes or range(len(shape))
        )
        self._inverse = 1 / sum(eigenvalues, np.full(1, shift, np.float32))

    def solve(self, right: Array) -> Array:
        coefficients = cosine_transform(right)
        coefficients *= self._inverse
        return cosine_transform(coefficients, inverse=True)
