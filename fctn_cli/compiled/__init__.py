"""Compiled loops. `@kernel` is the one way to declare one.

numba compiles a kernel (`compiler.py`). Its machine code is stored (`cache.py`) and called directly (`calling.py`), so
a job that finds its code never loads numba, which would add a fifth to a small job. Where that fails, as it may with a
new version of numba, the kernel is compiled at every run and called by numba itself.

A kernel takes arrays and numbers, and returns a number, as its annotation says, or nothing. It makes no array: the
caller gives it its scratch. It releases the interpreter lock and starts no threads of its own, so
`parallel.py` runs it on fixed pieces.
"""

import inspect
from collections.abc import Callable
from functools import cached_property, update_wrapper
from threading import RLock
from typing import Any

from fctn_cli.compiled import cache
from fctn_cli.compiled.calling import Kinds, kinds_of, routine_at

_loading = RLock()


def kernel(function: Callable[..., Any]) -> "Kernel":
    """Compile `function` at its first call, with IEEE arithmetic in the order written. Division by zero does not raise.

    Kernels may call kernels. A constant that one reads must be defined in its own file, or the cache misses a change.
    """
    return Kernel(function, fastmath=False)


def vector_kernel(function: Callable[..., Any]) -> "Kernel":
    """Like `kernel`, but sums may be reordered and fused, for vector instructions. NaN and infinity keep their meaning.

    The last bits of a result then depend on the kind of CPU, as those of BLAS do.
    """
    return Kernel(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


class Kernel:
    """A function that numba compiles. `__wrapped__` is the plain Python one."""

    def __init__(self, function: Callable[..., Any], fastmath: bool | set[str]) -> None:
        update_wrapper(self, function)
        self._function, self._fastmath = function, fastmath
        self._routines: dict[Kinds, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        kinds = kinds_of(arguments)
        return (self._routines.get(kinds) or self._load(kinds))(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """What numba asks of a global that a kernel calls."""
        import numba

        return numba.typeof(self._dispatcher)

    @cached_property
    def _dispatcher(self) -> Any:
        from fctn_cli.compiled.compiler import dispatcher

        return dispatcher(self._function, fastmath=self._fastmath)

    def _load(self, kinds: Kinds) -> Callable[..., Any]:
        with _loading:
            if kinds not in self._routines:
                name = cache.name_for(self._function.__name__, repr(kinds), _sources(self._function))
                result = self._function.__annotations__["return"]
                if not (code := cache.load(name)):
                    from fctn_cli.compiled.compiler import machine_code

                    if code := machine_code(self._function, self._fastmath, kinds, result):
                        cache.store(name, code)
                self._routines[kinds] = routine_at(code.link(), kinds, result) if code else self._dispatcher
            return self._routines[kinds]


def _sources(function: Callable[..., Any]) -> set[str]:
    """The files of a kernel and of all that it calls."""
    named = (function.__globals__.get(name) for name in function.__code__.co_names)
    called = [each._function for each in named if isinstance(each, Kernel) and each._function is not function]
    return {inspect.getfile(function)}.union(*map(_sources, called))
