"""What each part of the paper's model earns on groups of patches, and what each penalty does."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.data import clip, usual_clip
from benchmarks.harness import read, row, table, unit_range
from fctn_cli.arrays import Array
from fctn_cli.parallel import threads
from fctn_cli.recovery.measurement.model import Measurement
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.pipeline import restore
from fctn_cli.recovery.priors.fctn.shrinkage import Shrinker
from fctn_cli.recovery.priors.groups import matching
from fctn_cli.recovery.priors.groups.rows import PLANS
from fctn_cli.recovery.priors.groups.shrinkage import Batch, GroupShrinker, average_groups, singular_gains
from fctn_cli.recovery.priors.groups.solver import FIRST_LEVEL, LAST_LEVEL, GroupSolver
from fctn_cli.recovery.problem import EFFORTS, Method, Samples
from fctn_cli.recovery.solvers.admm import Admm
from fctn_cli.recovery.solvers.data_terms import ExactSamples
from fctn_cli.tensor.penalties import PENALTIES, Penalty
from fctn_cli.tensor.unfoldings import balanced_splits

RATE = 0.1
PLAN = replace(PLANS["thorough"], steps=12)
START = replace(EFFORTS["normal"], groups=None)
STRENGTHS = (1.0, 2.0)  # each way to shrink groups gets the better of these multiples of the usual thresholds


def _clip(cube: Array) -> Array:
    return np.ascontiguousarray(cube.transpose(3, 2, 0, 1))


@dataclass
class Case:
    """A colour clip, its samples, and the spectral start with its held-out error."""

    truth: Array
    observed: Array
    start: Array
    error: float

    @classmethod
    def of(cls, cube: Array) -> "Case":
        truth = unit_range(cube)
        observed = np.where(np.random.default_rng(0).random(truth.shape) < RATE, truth, np.nan)
        found = restore(observed, Measurement(), Method(effort=START), Monitor())
        return cls(truth, observed, _clip(found.values), found.held_out_error or 0)

    def gain(self, estimate: Array) -> float:
        """In dB over the start, at the missing entries."""
        before, after = ((_clip(self.truth) - each)[np.isnan(_clip(self.observed))] for each in (self.start, estimate))
        return 10 * math.log10((before @ before) / (after @ after))

    def whole(self, method: Method) -> Array:
        return _clip(restore(self.observed, Measurement(), method, Monitor()).values)

    def solver(self, strength: float, penalty: str = "log") -> GroupSolver:
        observed = _clip(self.observed)
        samples = Samples(np.nan_to_num(observed), np.isfinite(observed))
        return GroupSolver(self.start, samples, strength * self.error, PLAN, Method(penalty=penalty), Monitor())


def _on_values(case: Case, strength: float, penalty: str = "log") -> Array:
    *_, estimate = case.solver(strength, penalty).iterate()
    return estimate


def _on_gradients(case: Case, strength: float) -> Array:
    """The paper's own ADMM, with groups of the gradients down and across the pictures."""
    solver = case.solver(strength)

    class OnGroups(Shrinker):
        def shrink(self, tensor: Array, axis: int, weight: float, iteration: int) -> Array:
            return solver.in_subspace(partial(groups.shrink, self.penalty), tensor, weight)

    mu, growth = 1 / (2 * FIRST_LEVEL * solver.error), (FIRST_LEVEL / LAST_LEVEL) ** (1 / (PLAN.steps - 1))
    admm = Admm(case.start.copy(), ExactSamples(_clip(case.observed)), OnGroups(Method(), 0), mu, growth, (2, 3))
    for step in range(PLAN.steps):
        if step % PLAN.rematch == 0:
            groups = solver.shrinker(admm.estimate)
        admm.step()
    return admm.estimate


def _exact_basis(self: GroupShrinker, batch: Batch) -> Array:
    """All the left singular vectors. The constant has the least singular value, as the patches are centred."""
    vectors = np.linalg.eigh(batch.patches @ batch.patches.mT)[1].mT[:, ::-1]
    basis = np.concatenate([np.full_like(vectors[:, :1], vectors.shape[1] ** -0.5), vectors[:, :-1]], 1)
    basis[:, 1:] -= basis[:, 1:].mean(2, keepdims=True)
    return basis


def _shrink_balanced(self: GroupShrinker, penalty: Penalty, values: Array, level: float) -> Array:
    """The mean over the balanced unfoldings of each centred group: members × channels × rows × columns."""

    def change(batch: Batch) -> Array:
        tensors = batch.patches.reshape(*batch.patches.shape[:2], -1, *[self.groups.search.side] * 2)
        total, splits = np.zeros_like(tensors), balanced_splits(4)
        for split in splits:
            axes = [axis + 1 for axis in split]
            moved = np.moveaxis(tensors, axes, (1, 2))
            matrices = moved.reshape(len(moved), math.prod(moved.shape[1:3]), -1)
            squares, vectors = np.linalg.eigh(matrices.mT @ matrices)
            gains = singular_gains(np.sqrt(np.abs(squares)), matrices.shape[1:], penalty, level)
            total += np.moveaxis(
                (matrices @ (vectors * gains[:, None]) @ vectors.mT).reshape(moved.shape), (1, 2), axes
            )
        return total.reshape(batch.patches.shape) / len(splits) + batch.means[:, None]

    return average_groups(change, self.groups, values)


def run(data: Path) -> None:
    cubes = {
        usual_clip(data).stem: read(usual_clip(data))[40:88, 64:112, :, 4:16],
        "bikes": clip("bikes", 44)[80:208:2, 260:388:2, :, 32:],
        "photo": read(data / "photo.h5")[60:188, 160:288, :, None],
    }
    with threads(1):
        cases = [Case.of(cube) for cube in cubes.values()]
        _on_values(cases[0], 1)  # loads the kernels

        def compare(name: str, runs: Sequence[Callable[[Case], Array]], altered: AbstractContextManager[Any]) -> None:
            started = time.process_time()
            with altered:
                gains = [max(case.gain(run(case)) for run in runs) for case in cases]
            row(name, *(f"{gain:+.2f}" for gain in gains), f"{(time.process_time() - started) / len(runs):.1f}")

        title = (
            f"Gain in dB over the spectral start, on crops at {RATE:.0%} sampling, with {PLAN.steps} steps on groups:"
        )
        table(title, "method", *(f"`{name}`" for name in cubes), "CPU seconds")
        compare("`--preset paper`", [partial(Case.whole, method=Method(paper=True))], nullcontext())
        compare("the ADMM on tiles", [partial(Case.whole, method=Method("exact", effort=START))], nullcontext())
        values, gradients = ([partial(way, strength=each) for each in STRENGTHS] for way in (_on_values, _on_gradients))
        compare("**groups**", values, nullcontext())
        compare("with a full SVD for the randomized core", values, patch.object(GroupShrinker, "basis", _exact_basis))
        compare("without matching along the flow", values, patch.object(matching, "has_flow", lambda shape: False))
        compare("on the gradients", gradients, nullcontext())
        compare("on the balanced unfoldings", values, patch.object(GroupShrinker, "shrink", _shrink_balanced))
        for name in PENALTIES:
            compare(f"`--penalty {name}`", [partial(_on_values, strength=1, penalty=name)], nullcontext())
