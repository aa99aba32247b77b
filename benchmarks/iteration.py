"""One iteration's time, against the least that this machine's sgemm and copy rates allow."""

import math
import timeit
from collections.abc import Callable
from itertools import permutations
from pathlib import Path

import numpy as np

from benchmarks.data import usual_clip
from benchmarks.harness import read, row, table, unit_range
from fctn_cli.cli.process import reuse_freed_memory
from fctn_cli.degrade import Degradation, Degraded
from fctn_cli.parallel import threads
from fctn_cli.recovery.priors.fctn.shrinkage import Shrinker
from fctn_cli.recovery.priors.spectral.basis import cosine_basis
from fctn_cli.recovery.priors.spectral.spectrum import Spectrum
from fctn_cli.recovery.problem import Method
from fctn_cli.recovery.solvers.admm import Admm
from fctn_cli.recovery.solvers.data_terms import ExactSamples
from fctn_cli.recovery.solvers.message_passing import WienerFilter
from fctn_cli.tensor.eigen import eigh
from fctn_cli.tensor.unfoldings import short_and_long_sides

# Arrays read or written in a step, counted from the code. A copy is two.
SPECTRAL_PASSES, PASSES_PER_BOX = 2, 3  # the prior's step; each box's transform, its inverse and its part in that step
ADMM_PASSES_PER_AXIS, ADMM_PASSES_PER_UNFOLDING, ADMM_OTHER_PASSES = 21, 8, 30


def fastest(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=7))


def multiplications(kept: tuple[int, ...], shape: tuple[int, ...]) -> int:
    """Those of a transform that keeps so many coefficients along each axis, in the best order of the axes."""
    return min(
        sum(
            shape[axis] * math.prod(kept[a] if a in axes[: k + 1] else shape[a] for a in axes)
            for k, axis in enumerate(axes)
        )
        for axes in permutations(range(len(shape)))
    )


def run(data: Path) -> None:
    reuse_freed_memory(None)
    sampled = Degraded(unit_range(read(usual_clip(data))), 0, 1, Degradation(sampling_rate=0.05))[()]
    observed = np.ascontiguousarray(np.moveaxis(sampled, (0, 1), (2, 3)))
    shape, size, values = observed.shape, observed.size, np.nan_to_num(observed)
    weight, spectrum = np.isfinite(observed).astype(np.float32), Spectrum.natural(shape, 0.1)
    wiener = WienerFilter(values[None], weight[None], 0 * values[None], cosine_basis(shape), spectrum, 0)
    for step in range(12):  # which coefficients are computed depends on what has been learned
        wiener.step(learn=step % 2 == 1, adapt=True)
    admm = Admm(values, ExactSamples(observed), Shrinker(Method(), 0.5), 0.1, 1.05)
    sides, order = short_and_long_sides(shape), len(shape)
    square, copy = np.random.default_rng(0).standard_normal((1200, 1200), np.float32), values.copy()
    with threads(1):
        flop_rate = 2 * len(square) ** 3 / fastest(lambda: square @ square)
        one_pass = fastest(lambda: np.copyto(copy, values)) / 2
        grams = [square[:short] @ square[:short].T for short, _ in sides]
        eigenproblems = order * fastest(lambda: list(map(eigh, grams)))
        spectral, exact = fastest(lambda: wiener.step(learn=False)), fastest(admm.step)
    transforms = 4 * sum(shape) * size
    boxes = 4 * sum(multiplications(box.shape, shape) for box in wiener.boxes)
    shrinkage = order * sum(3 * short * size for short, _ in sides)
    admm_passes = order * (ADMM_PASSES_PER_AXIS + len(sides) * ADMM_PASSES_PER_UNFOLDING) + ADMM_OTHER_PASSES
    rates = f"sgemm runs at {flop_rate / 1e9:.0f} GFLOP/s, and a copy moves {values.nbytes / one_pass / 1e9:.0f} GB/s"
    table(
        f"One step on `{usual_clip(data).stem}`, on one thread, in ms. Here {rates}:",
        "step",
        "flops",
        "memory",
        "eigh",
        "measured",
        "÷ their sum",
    )
    for name, flops, passes, lapack, seconds in (
        ("spectral", boxes, SPECTRAL_PASSES + PASSES_PER_BOX * len(wiener.boxes), 0.0, spectral),
        ("exact ADMM", transforms + shrinkage, admm_passes, eigenproblems, exact),
    ):
        floors = flops / flop_rate, passes * one_pass, lapack
        row(name, *(f"{1000 * part:.1f}" for part in (*floors, seconds)), f"{seconds / sum(floors):.2f}")
