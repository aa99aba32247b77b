"""Tucker compression against pyttb's HOSVD, and archives with a bound on every value against SZ3."""

import io
import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

import h5py
import numpy as np

import fctn_cli
from benchmarks.harness import row, table, unit_range
from fctn_cli.arrays import Array
from fctn_cli.tensor.sketches import SKETCHES
from fctn_cli.tensor.tucker import fixed_accuracy, fixed_rank

RANKS = (64, 64, 12, 10)  # A cube with fewer or shorter axes takes as much of these as fits.
TOLERANCE = 0.1
BOUNDS = (0.01, 0.001)  # Shares of the range.
REPEATS = 2  # The fastest run counts, so that other work on the machine matters less.

Result = TypeVar("Result")


def run(cube: Array) -> None:
    """Both of the paper's algorithms, with each sketch, beside the sequentially truncated HOSVD of pyttb.

    pyttb works in float64, so only the float64 columns compare like with like.
    """
    import pyttb

    double = np.ascontiguousarray(cube, np.float64)
    single, tensor, ranks = double.astype(np.float32), pyttb.tensor(double), tuple(map(min, RANKS, cube.shape))
    # hosvd wants a tolerance even when it is given ranks, and then ignores it.
    cases = (
        ("Fixed ranks", partial(fixed_rank, ranks=ranks), {"tol": 1.0, "ranks": list(ranks)}),
        (f"A tolerance of {TOLERANCE}", partial(fixed_accuracy, tol=TOLERANCE), {"tol": TOLERANCE}),
    )
    for title, compress, target in cases:
        columns = "solver of each axis", "ranks", "relative error", "seconds", "speed-up", "seconds in float32"
        table(f"{title}, on {_size(cube.shape)} entries, in float64:", "method", *columns)
        peer_seconds, peer = timed(partial(pyttb.hosvd, tensor, verbosity=0, **target), clock=time.perf_counter)
        figures = _size(peer.core.shape), _error(double, peer.full().data), f"{peer_seconds:.3f}"
        row("pyttb `hosvd`", "gram", *figures, "1.0×", "")
        for sketch in (None, *SKETCHES):
            (seconds, ours), (single_seconds, _) = (
                timed(partial(compress, each, sketch=sketch, rng=np.random.default_rng(0)), clock=time.perf_counter)
                for each in (double, single)
            )
            figures = _size(ours.ranks), _error(double, ours.expand()), f"{seconds:.3f}"
            name, speed_up = f"fctn, {sketch or 'default'}", f"{peer_seconds / seconds:.1f}×"
            row(name, ", ".join(ours.solvers), *figures, speed_up, f"{single_seconds:.3f}")


def run_bound(cubes: Iterable[tuple[str, Array]]) -> None:
    """Each named cube, as float32 from 0 to 1, within each bound. Both sides turn an array into an HDF5 file."""
    columns = "bound", "bytes", "SZ3's bytes", "÷ SZ3", "compress, s", "SZ3, s", "expand, s", "SZ3, s"
    table("With a bound on every value, in CPU time on one thread:", "cube", *columns, "time ÷ `psnr=40`")
    for name, cube in cubes:
        values = unit_range(cube)
        fctn_cli.expand(fctn_cli.compress(values[:16, :16], max_error=BOUNDS[0]))  # loads the compiled loops
        axes = ",".join(["row", "column", *["other"] * (values.ndim - 2)])
        psnr_seconds, _ = timed(partial(fctn_cli.compress, values, psnr=40, axes=axes, threads=1))
        for bound in BOUNDS:
            seconds, archive = timed(partial(fctn_cli.compress, values, max_error=bound, axes=axes, threads=1), 1)
            expanding, back = timed(partial(fctn_cli.expand, archive, threads=1))
            if np.abs(back - values.astype(np.float64)).max() > bound:
                raise AssertionError(f"The archive of {name} breaks its bound of {bound}.")
            # SZ3 is given the better of two layouts: the pictures' axes first, or last.
            layouts = values, np.ascontiguousarray(np.moveaxis(values, (0, 1), (-2, -1)))
            trials = (timed(partial(to_sz3, layout, bound), 1) for layout in layouts)
            peer_seconds, peer = min(trials, key=lambda trial: len(trial[1]))
            sizes = f"{len(archive):,}", f"{len(peer):,}", f"{len(archive) / len(peer):.2f}"
            times = seconds, peer_seconds, expanding, timed(partial(from_sz3, peer))[0]
            row(f"`{name}`", bound, *sizes, *(f"{each:.2f}" for each in times), f"{seconds / psnr_seconds:.1f}")


def to_sz3(values: Array, bound: float) -> bytes:
    import hdf5plugin

    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.create_dataset("data", data=values, chunks=values.shape, compression=hdf5plugin.SZ3(absolute=bound))
    return buffer.getvalue()


def from_sz3(data: bytes) -> Array:
    with h5py.File(io.BytesIO(data)) as file:
        return np.asarray(file["data"])


def timed(
    work: Callable[[], Result], repeats: int = REPEATS, clock: Callable[[], float] = time.process_time
) -> tuple[float, Result]:
    fastest = math.inf
    for _ in range(repeats):
        started = clock()
        result = work()
        fastest = min(fastest, clock() - started)
    return fastest, result


def _error(truth: Array, approximation: Array) -> str:
    return f"{np.linalg.norm(truth - approximation) / np.linalg.norm(truth):.5f}"


def _size(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))
