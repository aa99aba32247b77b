"""Restores a grid of any size, block by block. The commands and the Python functions share it."""

import json
import math
from collections.abc import Generator
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from threading import Event, Lock
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Grid, Region
from fctn_cli.cube import Axis, Cube
from fctn_cli.jobs.cluster import Allowance, ClusterError, spread
from fctn_cli.jobs.reports.notices import Progress
from fctn_cli.jobs.single.account import account
from fctn_cli.jobs.single.angles import as_angles, figures_as_angles
from fctn_cli.jobs.single.checkpoint import Shelf
from fctn_cli.jobs.single.plan import Plan
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.jobs.single.survey import Survey, survey
from fctn_cli.parallel import each, threads
from fctn_cli.recovery.blocks import Mosaic, read_block
from fctn_cli.recovery.calibration.calibrate import calibrate
from fctn_cli.recovery.measurement.circle import Points
from fctn_cli.recovery.measurement.model import Measurement
from fctn_cli.recovery.monitor import Journal, Monitor
from fctn_cli.recovery.pipeline import restore
from fctn_cli.recovery.problem import Method, State

METHOD_VERSION = 3  # in the names of unfinished work, which only the method that began it can continue
TRANSIT_COPIES = 4  # of a block on its way to a Dask worker and back: as arrays, and as messages
# Where each stage begins and ends on a block's progress bar.
STAGES = {
    "spectrum": (0, 0.4),
    "tiles": (0.4, 0.7),
    "gaps": (0.1, 0.7),
    "trial": (0.7, 0.7),
    "groups": (0.7, 1),
    "admm": (0.7, 1),
}


@dataclass(frozen=True)
class Outcome:
    values: Grid
    outliers: Grid | None  # 1 where a sample was rejected
    error: Grid | None  # each entry's standard error, if it was asked for
    details: dict[str, Any]  # for the report


class _BlockMonitor(Monitor):
    def __init__(self, shelf: Shelf, prefix: str, show: Progress, journal: Journal | None = None) -> None:
        super().__init__(journal)
        self._shelf, self._prefix, self._show = shelf, prefix, show

    def advance(self, stage: str, done: float) -> None:
        begin, end = STAGES.get(stage, (0, 1))
        self._show(stage, begin + done * (end - begin))

    def recall(self, key: str) -> State | None:
        return self._shelf.recall(f"{self._prefix}.{key}")

    def keep(self, key: str, state: State) -> None:
        self._shelf.keep(f"{self._prefix}.{key}", state)

    def within(self, name: str) -> Monitor:
        return _BlockMonitor(self._shelf, f"{self._prefix}.{name}", self._show, self.journal)


@dataclass(frozen=True)
class BlockTask:
    """All that restoring one block takes, so that another machine can do it."""

    observed: Array
    own: Region  # the part of `observed` that is the block; the rest is a margin
    measurement: Measurement
    method: Method
    looks_for_outliers: bool
    means: Array  # what a block without a sample is filled with, if there is no overview

    def run(self, thread_count: int, monitor: Monitor | None = None) -> State:
        monitor, shape, dtype = monitor or Monitor(), self.observed.shape, self.observed.dtype
        known = ~np.isnan(self.observed)
        details: dict[str, Any] = {"samples": int(np.count_nonzero(known[self.own]))}
        values, outliers, error = np.broadcast_to(self.means, shape), None, None
        if details["samples"]:
            with threads(thread_count):
                recovery = restore(self.observed, self.measurement, self.method, monitor)
            values, outliers, error = recovery.values, recovery.outliers, recovery.error
            details |= {key: getattr(recovery, key) for key in ("held_out_error", "noise", "history", "findings")}
            details["changed"] = not np.array_equal(values, self.observed)
        elif overview := self.measurement.overview:
            values = self.measurement.scale.backward(overview.at_pixels(overview.values)).clip(
                *self.measurement.limits or (None, None)
            )
        block = {"values": np.ascontiguousarray(values[self.own], dtype)}
        if self.looks_for_outliers:
            block["outliers"] = (np.zeros(shape, bool) if outliers is None else outliers)[self.own]
            details["outliers"] = int(np.count_nonzero(block["outliers"]))
        if self.method.wants_error:
            if error is None:
                error = np.where(known & (values == self.observed), 0, self.measurement.spread)
            block["error"] = np.ascontiguousarray(error[self.own], dtype)
        details["journal"] = asdict(monitor.journal)
        return block | {"details": np.frombuffer(json.dumps(details).encode(), np.uint8)}

    def run_on_worker(self, allowance: Allowance) -> State:
        return self.run(allowance.threads, _BlockMonitor(Shelf(), "", lambda stage, done: allowance.check_wanted()))


def restore_grid(
    observed: Grid,
    facts: Survey,
    settings: Settings,
    step: float,
    plan: Plan,
    shelf: Shelf,
    progress: Progress,
    axes: tuple[Axis, ...] = (),
) -> Outcome:
    """Restore the blocks that `shelf` does not hold yet, and join them all. `axes` labels those of `observed`."""
    likelihood, method, regions = settings.likelihood(step), plan.method, plan.tiling.regions
    pending = [index for index in range(len(regions)) if not shelf.has(index)]
    shares = [float(index not in pending) for index in range(len(regions))]
    cube = Cube(observed, axes or (Axis("row"), Axis("column"), *[Axis()] * (len(observed.shape) - 2)))
    instrument, angles = plan.instrument, observed
    if instrument.circle:
        observed = Points(angles, instrument.circle)
        cube, facts = Cube(observed, (*cube.axes, Axis("band"))), replace(survey(observed), seen=facts.seen)
    wanted = facts.seen if settings.leave_unobserved else None
    stated = Measurement(likelihood, cube.axes, (facts.low, facts.high), wanted, operator=instrument.operator)
    overall = _BlockMonitor(Shelf(), "", lambda stage, done: progress(stage, 0), Journal(**instrument.told))
    with threads(plan.threads):
        measurement = calibrate(
            observed, stated, facts.seen, facts.samples, plan.tiling, method, overall, instrument.noise_level
        )
    reading, ended = Lock(), Event()

    def task(index: int) -> BlockTask:
        with reading:  # not every format's library can be read from two threads
            values, positions, own = read_block(cube, regions[index])
            part = measurement.part(positions)
        return BlockTask(values, own, part, method, bool(likelihood.outliers), facts.means[positions[2:]])

    def show(index: int, stage: str, done: float) -> None:
        if ended.is_set():
            raise CancelledError  # the job was stopped, and this thread must not keep the process alive
        shares[index] = done
        progress(f"block {index + 1} of {len(regions)}" if len(regions) > 1 else stage, sum(shares) / len(regions))

    def run(thread_count: int, index: int) -> tuple[int, State]:
        return index, task(index).run(
            thread_count, _BlockMonitor(shelf, f"block {index}.{METHOD_VERSION}", partial(show, index))
        )

    def run_here() -> Generator[tuple[int, State], None, None]:
        """Blocks side by side keep the CPUs busier than threads within one do. What is left over gets them all."""
        together = max(min(plan.at_once, len(pending)), 1)
        even = len(pending) - len(pending) % together
        with threads(together):
            yield from each(partial(run, plan.threads // together), pending[:even], ahead=together)
        yield from map(partial(run, plan.threads), pending[even:])

    def run_on_cluster(address: str) -> Generator[tuple[int, State], None, None]:
        tasks = ((index, task(index).run_on_worker) for index in pending)
        block_bytes = math.prod(plan.tiling.tile_shape) * observed.dtype.itemsize
        most_in_flight = max(plan.room // (TRANSIT_COPIES * block_bytes), 1)
        for index, block in spread(address, tasks, settings.threads, most_in_flight):
            if isinstance(block, ClusterError):
                raise block
            yield index, block

    try:
        with closing(run_on_cluster(settings.scheduler) if settings.scheduler and pending else run_here()) as blocks:
            for index, block in blocks:
                shelf.put(index, block)
                del block
                show(index, "restored", 1)
    finally:
        ended.set()

    def joined(name: str, dtype: np.dtype[Any]) -> Grid:
        def read(index: int, region: Region) -> Array:
            return shelf.read(index, name, region).astype(dtype, copy=False)

        return Mosaic(plan.tiling, read, dtype) if len(regions) > 1 else read(0, ())

    details = [json.loads(shelf.read(index, "details").tobytes()) for index in range(len(regions))]
    outliers = joined("outliers", np.dtype(np.float32)) if likelihood.outliers else None
    error = joined("error", observed.dtype) if method.wants_error else None
    values, figures = joined("values", observed.dtype), account(details, overall.journal, likelihood)
    if circle := instrument.circle:
        return Outcome(*as_angles(circle, angles, values, outliers, error), figures_as_angles(circle, figures))
    return Outcome(values, outliers, error, figures)
