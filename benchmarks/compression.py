"""Randomized Tucker compression against pyttb's HOSVD, and each sketch against the others."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
import pyttb

from fctn_cli.arrays import Array
from fctn_cli.tensor.sketches import SKETCHES
from fctn_cli.tensor.tucker import Tucker, fixed_accuracy, fixed_rank

RANKS = (64, 64, 12, 10)
TOLERANCE = 0.1
REPEATS = 3  # The fastest run counts, so that other work on the machine matters less.

Result = TypeVar("Result")


def run(mri_full: np.ndarray) -> None:
    """Print both tables, in Markdown."""
    cube = np.ascontiguousarray(mri_full, np.float32)
    _against_hosvd(cube)
    _each_sketch(cube)


def _against_hosvd(cube: Array) -> None:
    tensor = pyttb.tensor(cube.astype(np.float64))
    # hosvd wants a tolerance even when it is given ranks, and then ignores it.
    peer_seconds, peer = _timed(lambda: pyttb.hosvd(tensor, 1.0, verbosity=0, ranks=list(RANKS)))
    seconds, ours = _timed(partial(_at_ranks, cube, None))
    peer_error = _error(cube, peer.full().data)
    print(f"\nFixed ranks, on {_size(cube.shape)} entries:\n")
    print("| method | ranks | seconds | speed-up | relative error | error ÷ pyttb's |\n|---|---|--:|--:|--:|--:|")
    for name, ranks, taken, error in (
        ("pyttb `hosvd`, float64", peer.core.shape, peer_seconds, peer_error),
        ("fctn, float32", ours.ranks, seconds, _error(cube, ours.expand())),
    ):
        ratios = f"{peer_seconds / taken:.1f}× | {error:.5f} | {error / peer_error:.4f}"
        print(f"| {name} | {_size(ranks)} | {taken:.3f} | {ratios} |")


def _each_sketch(cube: Array) -> None:
    print(f"\nEach sketch, at ranks {_size(RANKS)} and at a tolerance of {TOLERANCE}:\n")
    print("| algorithm | sketch | ranks | seconds | relative error |\n|---|---|---|--:|--:|")
    for algorithm, compress in ("fixed-rank", _at_ranks), ("fixed-accuracy", _at_tolerance):
        for sketch in (None, *SKETCHES):
            seconds, tucker = _timed(partial(compress, cube, sketch))
            figures = f"{_size(tucker.ranks)} | {seconds:.3f} | {_error(cube, tucker.expand()):.5f}"
            print(f"| {algorithm} | {sketch or 'default'} | {figures} |")


def _at_ranks(cube: Array, sketch: str | None) -> Tucker:
    return fixed_rank(cube, RANKS, sketch=sketch, rng=np.random.default_rng(0))


def _at_tolerance(cube: Array, sketch: str | None) -> Tucker:
    return fixed_accuracy(cube, TOLERANCE, sketch=sketch, rng=np.random.default_rng(0))


def _timed(work: Callable[[], Result]) -> tuple[float, Result]:
    fastest = math.inf
    for _ in range(REPEATS):
        started = time.perf_counter()
        result = work()
        fastest = min(fastest, time.perf_counter() - started)
    return fastest, result


def _error(cube: Array, approximation: Array) -> float:
    truth = cube.astype(np.float64)
    return float(np.linalg.norm(truth - approximation) / np.linalg.norm(truth))


def _size(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))
