"""Calls machine code through ctypes, by numba's convention (`numba.core.callconv`).

A function takes a place for its result, one for an exception, and then its arguments. An array is passed as its fields:
two owners, which may be null, then its size, item size, address, shape and strides. What comes back is a status.
"""

import ctypes
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

# For each argument, what the code depends on: a number's dtype, or an array's dtype, axes and layout.
Kinds: TypeAlias = tuple[tuple[Any, ...], ...]
SUCCESSES = 0, -2  # the statuses after a result, and after none


def kinds_of(arguments: tuple[Any, ...]) -> Kinds:
    return tuple(
        (each.dtype, each.ndim, "C" if each.flags.c_contiguous else "A")
        if isinstance(each, np.ndarray)
        else (np.dtype(type(each)),)
        for each in arguments
    )


def routine_at(address: int, kinds: Kinds, result: type | None) -> Callable[..., Any]:
    """The function at `address`, for arguments of those `kinds`. It releases the interpreter lock."""
    pointer, size = ctypes.c_void_p, ctypes.c_ssize_t
    parameters: list[Any] = [pointer, pointer]
    for dtype, *layout in kinds:
        if layout:
            parameters += [pointer, pointer, size, size, pointer, *[size] * (2 * layout[0])]
        else:
            parameters.append(np.ctypeslib.as_ctypes_type(dtype))
    function = ctypes.CFUNCTYPE(ctypes.c_int32, *parameters)(address)
    place: Any = np.ctypeslib.as_ctypes_type(np.dtype(result)) if result else pointer

    def routine(*arguments: Any) -> Any:
        returned, words = place(), []
        for each in arguments:
            if isinstance(each, np.ndarray):
                words += [None, None, each.size, each.itemsize, each.ctypes.data, *each.shape, *each.strides]
            else:
                words.append(each)
        if function(ctypes.byref(returned), ctypes.byref(pointer()), *words) not in SUCCESSES:
            raise RuntimeError("A compiled loop has failed")
        return returned.value if result else None

    return routine
