"""Has numba compile a kernel into machine code that needs nothing of numba when it runs."""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
import scipy.linalg  # noqa: F401  (numba would load its BLAS unnoticed)

from fctn_cli.compiled.cache import MachineCode
from fctn_cli.compiled.calling import Kinds
from fctn_cli.parallel import blas_hold

# No wrappers for Python or C, and no runtime to allocate and count references. All would call into numba.
BARE = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """numba's own form of `function`, which compiles it at its first call."""
    blas_hold.renew()
    return numba.njit(function, nogil=True, error_model="numpy", **options)


def machine_code(function: Callable[..., Any], fastmath: Any, kinds: Kinds, result: Any) -> MachineCode | None:
    """None if the code could not run by itself. This rests on private parts of numba, and is None if they change."""
    with suppress(Exception):  # a fault in the kernel will show when its dispatcher is called
        parameters = (
            numba.types.Array(numba.from_dtype(dtype), *layout) if layout else numba.from_dtype(dtype)
            for dtype, *layout in kinds
        )
        signature = (numba.void if result is None else numba.from_dtype(np.dtype(result)))(*parameters)
        bare = dispatcher(function, fastmath=fastmath, **BARE)
        bare.compile(signature)
        compiled, process = bare.overloads[signature.args], ctypes.CDLL(None)
        library, module = compiled.library, compiled.library._final_module
        needed = [each.name for each in (*module.functions, *module.global_variables) if each.is_declaration]
        if not library.has_dynamic_globals and all(n.startswith("llvm.") or hasattr(process, n) for n in needed):
            return MachineCode(compiled.fndesc.mangled_name.encode(), library._get_compiled_object())
    return None
