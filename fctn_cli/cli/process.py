"""The process around a command: signals, the C libraries' settings, and the last line of a failure."""

import ctypes
import math
import os
import signal
import sys
import threading
import time
from types import FrameType

from fctn_cli.errors import InputError, one_line
from fctn_cli.resources import available_cpus, available_memory, ulimit, without_hdf5_locks

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -3, -4, -8  # from glibc's malloc.h
UNWINDING_SECONDS = 3  # in which a further signal does not break off the clearing up after the first
REPEAT_SECONDS = 0.02  # in which the process leaves the place that dropped a stop


class Stopped(BaseException):
    """A signal asked the process to end."""


def stop_on_termination() -> None:
    """Unwind on a signal to end, so that temporary files are removed and the checkpoint stays."""
    last = -math.inf

    def stop(number: int, frame: FrameType | None) -> None:
        nonlocal last
        if time.monotonic() - last > UNWINDING_SECONDS:
            last = time.monotonic()
            raise Stopped(signal.Signals(number).name)

    def stop_again(lost: "sys.UnraisableHookArgs") -> None:
        """Python drops an exception that is raised in a destructor, or in a callback from C. So repeat the signal."""
        nonlocal last
        if isinstance(lost.exc_value, Stopped):
            last = -math.inf
            threading.Timer(REPEAT_SECONDS, os.kill, (os.getpid(), signal.Signals[str(lost.exc_value)])).start()
        else:
            sys.__unraisablehook__(lost)

    sys.unraisablehook = stop_again
    # Schedulers warn of a time limit with SIGUSR1, SIGUSR2 or SIGXCPU. Under nohup, SIGHUP stays ignored.
    warnings = signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU, signal.SIGHUP
    for number in (signal.SIGTERM, signal.SIGINT, *(n for n in warnings if signal.getsignal(n) != signal.SIG_IGN)):
        signal.signal(number, stop)


def prepare_libraries(threads: int | None) -> None:
    """Call before numpy is imported: its BLAS starts a thread for each of the machine's CPUs when it loads."""
    if "numpy" in sys.modules:
        return
    if limit := ulimit():
        if reason := limit.shortfall(compiles=False):
            raise InputError(reason)
        threads = 1  # each copy of OpenBLAS would reserve a buffer for each of its threads at once
        _mallopt(M_ARENA_MAX, 1)  # and glibc 64 MiB for each
    without_hdf5_locks()
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # the search for them reads every installed package
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = str(max(threads or available_cpus(), 1))


def reuse_freed_memory(allowed: int | None) -> None:
    """glibc hands each freed array back to the kernel, which must clear it for the next one. Let it keep a few."""
    kept = min((allowed or available_memory()) // 32, 256 << 20)
    _mallopt(M_MMAP_THRESHOLD, min(kept // 2, 32 << 20))
    _mallopt(M_TRIM_THRESHOLD, kept)
    if kept >= 128 << 20:
        # The threshold cannot be raised further, so stop mapping large arrays at all. Only the first heap can hold any.
        _mallopt(M_MMAP_MAX, 0)
        _mallopt(M_ARENA_MAX, 1)


def _mallopt(setting: int, value: int) -> None:
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(setting, value)


def explain(error: BaseException) -> tuple[str, int]:
    """One line for the user, and the exit code."""
    if isinstance(error, Stopped):
        return f"Stopped by {error}. Run the same command again to resume.", 1
    if hasattr(error, "format_message"):  # typer's complaints about the command line
        return " ".join(f"{error.format_message().rstrip('.')}. See --help.".replace("?.", "?").split()), 2
    if os.environ.get("FCTN_TRACEBACK"):
        raise error
    return one_line(error), 2 if isinstance(error, InputError) else 1
