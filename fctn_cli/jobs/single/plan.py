"""Fits a job into the memory and the CPUs that it has."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Grid, slabs
from fctn_cli.errors import InputError
from fctn_cli.files import size_text
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.recovery.blocks import blocks_of, plan_blocks, working_bytes
from fctn_cli.recovery.measurement.instrument import Instrument
from fctn_cli.recovery.measurement.mask import find_holes
from fctn_cli.recovery.problem import Method
from fctn_cli.recovery.tiles import Tiling
from fctn_cli.resources import BASE_BYTES, available_cpus, available_memory, patch_entries

HIGHEST_ORDER = 6
LATE_BYTES = 130 << 20  # numba, OpenCV and SciPy, which only some priors load
COMPILER_BYTES = 80 << 20  # on top of those, in a run that finds no compiled code in the cache
USEFUL_ROOM = 80 << 20  # smaller blocks lose about as much quality as those priors gain
LEAST_ROOM = 32 << 20  # for blocks, where the late libraries are needed and do not fit beside USEFUL_ROOM
SPARE_SHARE = 0.1  # of the memory, for further threads
THREAD_BYTES = 32 << 20  # the tiles that each further thread works on
WHOLE_BYTES = 56  # for each entry of the input, measurement and result, and of the steps between them
ERROR_BYTES = 16  # for each entry of a standard error, and of the copy that is written


@dataclass(frozen=True)
class Plan:
    tiling: Tiling
    method: Method  # the one that was asked for, less the priors whose libraries do not fit
    threads: int
    memory: int  # the bytes that the job is allowed
    room: int  # the bytes that blocks may take
    at_once: int  # the blocks that may be worked on side by side
    in_memory: bool  # whether the whole arrays fit beside a block, so that each is read or made once
    instrument: Instrument


def make_plan(grid: Grid, settings: Settings, resident: int, instrument: Instrument | None = None) -> Plan:
    """Fit the work into the memory that is allowed, of which `resident` bytes already hold data."""
    instrument = instrument or Instrument()
    shape = instrument.restored_shape(grid.shape)
    if sum(length > 1 for length in shape) > HIGHEST_ORDER:
        raise InputError(
            f"The input has {len(shape)} axes, and fctn restores up to {HIGHEST_ORDER}. Merge or slice some."
        )
    memory, likelihood, method = settings.max_memory or available_memory(), settings.likelihood(), settings.method
    # A fixed share goes to further threads, so that the blocks, and so the result, do not depend on their number.
    spare = int(memory * SPARE_SHARE)
    free = memory - spare - BASE_BYTES - resident
    if method.paper:
        room = free
    elif free >= LATE_BYTES + USEFUL_ROOM:
        room = max(free - LATE_BYTES - COMPILER_BYTES, USEFUL_ROOM)
    else:  # Without groups and optical flow, only gaps need compiled code. Rejected lines and tubes can become gaps.
        method = replace(method, effort=replace(method.effort, groups=None))
        room = LEAST_ROOM if free > LEAST_ROOM and (likelihood.outliers or _has_gaps(grid)) else free
    tiling = plan_blocks(shape, likelihood, method, room, instrument.operator)
    working = working_bytes(tiling.tile_shape, likelihood, method)
    if working > free + spare:
        raise InputError(
            f"This job needs at least {size_text(memory_needed(shape, settings, resident, 0))} of memory, "
            f"and has {size_text(memory)}. Raise --max-memory or the job's own limit."
        )
    count = min(settings.threads or available_cpus(), 2 + min(spare, free + spare - working) // THREAD_BYTES)
    in_memory = len(tiling.regions) == 1 or working + _whole_bytes(shape, settings) < room
    at_once = max(min(count, (room - in_memory * _whole_bytes(shape, settings)) // working), 1)
    return Plan(tiling, method, count, memory, room, at_once, in_memory, instrument)


def _has_gaps(grid: Grid) -> bool:
    known = (~np.isnan(grid[region]) for region in slabs(grid.shape, patch_entries(LEAST_ROOM)))
    return any(not part.any() or find_holes(np.moveaxis(part, (0, 1), (-2, -1))).any() for part in known)


def resumed(plan: Plan, settings: Settings, block_shape: tuple[int, ...], memory: int | None) -> Plan:
    """The plan with the blocks of an earlier run that had that `memory`, unless there is now too little for them."""
    # Blocks of another order hold angles that an older version restored as plain numbers, and so wrongly.
    if block_shape == plan.tiling.tile_shape or len(block_shape) != len(plan.tiling.shape):
        return plan
    working = working_bytes(block_shape, settings.likelihood(), settings.method)
    if working > plan.room and plan.memory < (memory or 0):
        return plan
    held = plan.in_memory * _whole_bytes(plan.tiling.shape, settings)
    at_once = max(min(plan.threads, (plan.room - held) // working), 1)
    return replace(plan, tiling=blocks_of(plan.tiling.shape, block_shape, plan.instrument.operator), at_once=at_once)


def memory_needed(shape: tuple[int, ...], settings: Settings, resident: int, room: float) -> int:
    """The least --max-memory for the blocks that fit into `room`: 0 for the smallest, or infinity for the largest."""
    likelihood, method = settings.likelihood(), settings.method
    working = working_bytes(plan_blocks(shape, likelihood, method, room).tile_shape, likelihood, method)
    needed = BASE_BYTES + LATE_BYTES + resident + working + COMPILER_BYTES
    return int(needed / (0.99 - SPARE_SHARE))  # 1% more, as sizes are shown rounded


def _whole_bytes(shape: tuple[int, ...], settings: Settings) -> int:
    return math.prod(shape) * (WHOLE_BYTES + ERROR_BYTES * settings.method.wants_error)
