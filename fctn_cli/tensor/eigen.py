"""Symmetric eigenproblems in single precision, on several threads at once.

numpy computes float32 input in float64, at twice the time. scipy's wrapper keeps float32 but holds the
interpreter lock. So large matrices go to scipy's LAPACK through its Cython interface, which ctypes calls unlocked.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.parallel import blas_hold

LARGE = 160  # below this the saving does not repay importing scipy


@cache
def _ssyevd() -> Callable[..., None]:
    from scipy.linalg import cython_lapack

    blas_hold.renew()
    capsule, text, pointer = cython_lapack.__pyx_capi__["ssyevd"], ctypes.c_char_p, ctypes.c_void_p
    name = ctypes.PYFUNCTYPE(text, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(pointer, ctypes.py_object, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.CFUNCTYPE(None, text, text, *[pointer] * 9)(address(capsule, name(capsule)))


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues and the eigenvectors (columns) of a symmetric matrix."""
    size = len(matrix)
    floats, integers = 1 + 70 * size + 2 * size * size, 3 + 5 * size
    if matrix.dtype != np.float32 or size < LARGE or floats >= 2**31:
        return np.linalg.eigh(matrix)
    vectors, values = np.array(matrix, order="C"), np.empty(size, np.float32)
    n, work_size, index_size, status = (np.array(v, np.intc) for v in (size, floats, integers, 0))
    work, index = np.empty(floats, np.float32), np.empty(integers, np.intc)
    _ssyevd()(b"V", b"L", *(a.ctypes.data for a in (n, vectors, n, values, work, work_size, index, index_size, status)))
    return np.linalg.eigh(matrix) if status else (values, vectors.T)
