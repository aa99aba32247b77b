"""Compiled loops. `@kernel` is the one way to declare one, and numba loads only when the first is called.

A kernel releases the interpreter lock and starts no threads of its own, so `parallel.py` runs it on fixed pieces.

Machine code is cached here and not by numba, whose cache is an index of numbered files that jobs on different CPUs
can overwrite for one another, and which raises if it is damaged or has nowhere to write. Here each compilation is one
file, named by all that it depends on, checked against a digest, and put in place by a rename. So any number of jobs
may share a folder without a lock, and the worst that can happen to one is that it compiles again.

That cache rests on private parts of numba. If a version of numba changes them, kernels are compiled at every run.
"""

import hashlib
import inspect
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import update_wrapper
from pathlib import Path
from threading import RLock
from typing import Any

from fctn_cli.parallel import blas_hold

_DIGEST_BYTES = hashlib.sha256().digest_size
_loading = RLock()
folders_used: set[Path] = set()  # in which this process has found or stored machine code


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
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return (self._dispatcher or self._load())(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """What numba asks of a global that a kernel calls."""
        import numba

        return numba.typeof(self._load())

    def _load(self) -> Any:
        with _loading:
            if self._dispatcher is None:
                import numba

                options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
                dispatcher: Any = numba.njit(self._function, fastmath=self._fastmath, **options)
                if _CodeCache.fits(dispatcher):
                    dispatcher._cache = _CodeCache(self._function, f"{numba.__version__} {sys.version}")
                else:
                    import scipy.linalg  # noqa: F401  (the compiler would load its BLAS unnoticed)

                    blas_hold.renew()
                self._dispatcher = dispatcher
            return self._dispatcher


def cache_folders() -> Iterator[Path]:
    """Where machine code is looked for, in order. It is stored in the first that can be written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "fctn")
    yield Path(__file__).parent / "__pycache__" / "kernels"
    with suppress(RuntimeError):  # no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "fctn")
    # Others can write to the temporary folder, and what is cached is run. So only a private folder there will do.
    with suppress(OSError, AttributeError):
        private = Path(tempfile.gettempdir(), f"fctn-kernels-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            yield private


class _CodeCache:
    """What a numba dispatcher asks of its cache (`numba.core.caching._Cache`)."""

    cache_path = None

    def __init__(self, function: Callable[..., Any], versions: str) -> None:
        self._function, self._versions = function, versions

    @classmethod
    def fits(cls, dispatcher: Any) -> bool:
        """Whether this numba has a cache there, and can ask nothing of it that this one lacks."""
        own = getattr(dispatcher, "_cache", None)
        return own is not None and all(hasattr(cls, name) for name in dir(own) if not name.startswith("_"))

    def load_overload(self, *arguments: Any, **named: Any) -> Any:
        with suppress(Exception):  # numba has changed, so compile
            return self._load(*arguments, **named)
        return None

    def save_overload(self, *arguments: Any, **named: Any) -> None:
        blas_hold.renew()  # the compiler has loaded SciPy's BLAS
        with suppress(Exception):
            self._save(*arguments, **named)

    def enable(self) -> None:
        """numba calls this and the next two only when it is told to, which fctn never does."""

    disable = flush = enable

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        rtsys.initialize(context)  # all that stored code needs; readying the compiler would double the time to start
        for folder in cache_folders():
            with suppress(OSError):
                stored = (folder / self._file_name(signature, context.codegen())).read_bytes()
                digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
                if hashlib.sha256(code).digest() == digest:
                    compiled = CompileResult._rebuild(context, *pickle.loads(code))
                    folders_used.add(folder)
                    return compiled
        return None

    def _save(self, signature: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        if compiled.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        code = dumps(compiled._reduce())
        for folder in cache_folders():
            unfinished = folder / f"{uuid.uuid4().hex}.part"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                unfinished.write_bytes(hashlib.sha256(code).digest() + code)
                unfinished.replace(folder / self._file_name(signature, compiled.codegen))
                folders_used.add(folder)
                return
            except OSError:
                with suppress(OSError):
                    unfinished.unlink()

    def _file_name(self, signature: Any, codegen: Any) -> str:
        key = hashlib.sha256(f"{self._versions} {signature} {codegen.magic_tuple()}".encode())
        for source in sorted(_sources(self._function) | {__file__}):
            key.update(Path(source).read_bytes())
        return f"{self._function.__name__}-{key.hexdigest()[:32]}"


def _sources(function: Callable[..., Any]) -> set[str]:
    """The files of a kernel and of all that it calls."""
    named = (function.__globals__.get(name) for name in function.__code__.co_names)
    called = [each._function for each in named if isinstance(each, Kernel) and each._function is not function]
    return {inspect.getfile(function)}.union(*map(_sources, called))
