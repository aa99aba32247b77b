"""Compresses one cube to a job's targets, and checks the result."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from fctn_cli.arrays import Array, Grid
from fctn_cli.compression.decoder import BYTES_PER_THREAD
from fctn_cli.compression.encoded import Encoded
from fctn_cli.compression.encoder import encode
from fctn_cli.errors import InputError
from fctn_cli.files import Header, member_steps, summarize
from fctn_cli.files.archive.opened import rounding_of
from fctn_cli.jobs.reports.notices import Progress
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.parallel import in_pieces, threads
from fctn_cli.resources import BASE_BYTES, available_cpus, available_memory

LEAST_BYTES = 32 << 20
NUMBA_BYTES = 100 << 20  # with its compiler, which a first run needs
THREADS_SHARE = 8  # The threads' own arrays may take one part in this many of the budget.
NEARLY_HALF = 0.49  # of a step: an error below half of one is rounded away
EXACT_INTEGERS = 2.0**53  # float64 holds every integer below this


def coding_budget(settings: Settings, resident: int = 0) -> int:
    """The bytes that compressing or expanding may use, when `resident` bytes already hold data."""
    memory = settings.max_memory or available_memory()
    if memory < BASE_BYTES + resident + LEAST_BYTES:
        raise InputError(
            f"This job needs at least {(BASE_BYTES + resident + LEAST_BYTES >> 20) + 1}M. Raise --max-memory."
        )
    return int(0.9 * max(memory - BASE_BYTES - NUMBA_BYTES - resident, LEAST_BYTES))


@contextmanager
def coding_threads(settings: Settings) -> Iterator[None]:
    """Give the work the job's threads, or as many as its memory allows. No result depends on their number."""
    affordable = max(2, coding_budget(settings) // THREADS_SHARE // BYTES_PER_THREAD)
    with threads(min(settings.threads or available_cpus(), affordable)):
        yield


def encode_grid(values: Grid, header: Header, settings: Settings, progress: Progress, resident: int = 0) -> Encoded:
    """Compress canonical values, when `resident` bytes already hold data. The encoder checks the promise."""
    order, bound = settings.mode_order, settings.max_error
    if isinstance(bound, str):
        raise InputError(f"--max-error {bound} names variables, which takes --dataset all or a list. Give one number.")
    if order and set(order) <= set(header.order):
        order = tuple(header.order.index(axis) for axis in order)
    tuning = {
        name: value for name in ("power", "oversampling", "block") if (value := getattr(settings, name)) is not None
    }
    coded_bound = None if bound is None else _before_rounding(bound, header) - _reading_error(values, header, bound)
    encoded = encode(
        values,
        rank=_in_canonical_order(settings.rank, header),
        tol=settings.tol,
        psnr=settings.psnr,
        max_error=coded_bound,
        sketch=settings.sketch,
        order=order,
        seed=settings.seed,
        as_stored=rounding_of(header),
        max_bytes=coding_budget(settings, resident),
        progress=partial(progress, "compressing"),
        **tuning,
    )
    return replace(encoded, promise=replace(encoded.promise, max_error=bound))


def check_bound(values: Grid, result: Grid, encoded: Encoded, bound: float) -> None:
    """Decode the finished streams, as `expand` will, and compare every entry: its error and its sign."""
    for block in encoded.blocks:
        original, decoded = values[block.region].reshape(-1), result[block.region].reshape(-1)
        if not all(in_pieces(partial(_holds, original, decoded, bound), original.size)):
            raise RuntimeError("the archive fails its check against --max-error, so it was not written")


def _holds(original: Array, decoded: Array, bound: float, part: slice) -> bool:
    before, after = original[part], decoded[part]
    within = (np.abs(np.subtract(after, before, dtype=np.float64)) <= bound) & (np.sign(after) == np.sign(before))
    return bool(within.all() or np.where(np.isfinite(before), within, np.isnan(after)).all())


def _before_rounding(bound: float, header: Header) -> float:
    """The bound that still gives `bound` once each file of a stack has rounded to its own packing's steps."""
    return min([bound, *(step * (bound // step + NEARLY_HALF) for step in member_steps(header) if bound < math.inf)])


def _reading_error(values: Grid, header: Header, bound: float) -> float:
    """How far reading as float64 may have moved a value of a wider type. The bound has to leave room for that."""
    if header.dtype.itemsize < 8 or header.dtype == np.float64:
        return 0.0
    summary = summarize(values)
    peak = max(abs(summary.min), abs(summary.max))
    if math.isnan(peak) or (header.dtype.kind != "f" and peak < EXACT_INTEGERS * abs(header.scale)):
        return 0.0
    if 0 <= bound < math.ulp(peak):
        raise InputError(
            f"fctn works in float64, which holds these {header.dtype.name} values only to within {math.ulp(peak):g}. "
            "Give a larger --max-error."
        )
    return math.ulp(peak) if bound > 0 else 0.0


def _in_canonical_order(numbers: tuple[int, ...] | None, header: Header) -> tuple[int, ...] | None:
    """Users give one rank for each of the file's axes. A wrong count is left for the encoder to refuse."""
    return tuple(numbers[axis] for axis in header.order) if numbers and len(numbers) == len(header.shape) else numbers
