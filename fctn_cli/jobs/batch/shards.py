"""The part of a batch that one task of a job array does."""

import os
import re
from dataclasses import dataclass, field
from typing import TypeVar

from fctn_cli.errors import InputError

Item = TypeVar("Item")


@dataclass(frozen=True)
class Shard:
    number: int = 1  # from 1 to count
    count: int = 1
    guess: str = field(default="", compare=False)  # what was assumed, for the log

    def share(self, items: list[Item]) -> list[Item]:
        """Dealt in turn, so that one large input's jobs do not all fall to one shard."""
        return items[self.number - 1 :: self.count]


@dataclass(frozen=True)
class ArrayVariables:
    """The environment variables in which a scheduler describes a job array. It may lack all but the first."""

    scheduler: str
    task: str
    first: str = ""
    last: str = ""
    step: str = ""
    count: str = ""
    outside: tuple[str, ...] = ("",)  # the values of `task` in a job that is no array
    lowest: int | None = None  # the lowest task that an array can have, where the scheduler does not tell the first


SCHEDULERS = (
    ArrayVariables(
        "SLURM",
        "SLURM_ARRAY_TASK_ID",
        "SLURM_ARRAY_TASK_MIN",
        "SLURM_ARRAY_TASK_MAX",
        "SLURM_ARRAY_TASK_STEP",
        "SLURM_ARRAY_TASK_COUNT",
    ),
    ArrayVariables(
        "Grid Engine", "SGE_TASK_ID", "SGE_TASK_FIRST", "SGE_TASK_LAST", "SGE_TASK_STEPSIZE", outside=("", "undefined")
    ),
    ArrayVariables(
        "LSF", "LSB_JOBINDEX", last="LSB_JOBINDEX_END", step="LSB_JOBINDEX_STEP", outside=("", "0"), lowest=1
    ),
    ArrayVariables("PBS", "PBS_ARRAY_INDEX"),
    ArrayVariables("Torque", "PBS_ARRAYID"),
)


def choose_shard(text: str | None) -> Shard:
    """The shard that `text` names as I/N, or else that of this task of a job array, or else the whole."""
    if text is None:
        arrays = (array for array in SCHEDULERS if os.environ.get(array.task, "") not in array.outside)
        return next(map(_from_array, arrays), Shard())
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard is {text}, but should be I/N with I from 1 to N, such as 1/4 for the first of four.")
    return Shard(int(match[1]), int(match[2]))


def _from_array(array: ArrayVariables) -> Shard:
    texts = [
        (name, os.environ.get(name, "")) for name in (array.task, array.first, array.last, array.step, array.count)
    ]
    task, first, last, step, count = (int(text) if text.isdecimal() else None for _, text in texts)
    step, guess = step or 1, ""
    if first is None and array.lowest is not None:
        first = array.lowest
        guess = f"{array.scheduler} does not say where an array begins. If not at {first}, give --shard I/N."
    if last is None and first is not None and count:
        last = first + (count - 1) * step
    if task is not None and first is not None and last is not None:
        tasks = range(first, last + 1, step)
        if task in tasks and count in (None, len(tasks)):
            return Shard(tasks.index(task) + 1, len(tasks), guess)
        if count is not None and first <= task <= last:  # a list such as 2,4, of which no task knows its place
            return Shard(guess=f"The array's {count} tasks are no range, so each takes the jobs that no other has.")
    shown = ", ".join(f"{name}={text}" for name, text in texts if text)
    raise InputError(
        f"{array.scheduler}'s variables ({shown}) give no evenly spaced range of tasks, so the share is unknown. "
        "Give --shard I/N, with I from 1 to N, or --shard 1/1 for all the jobs."
    )
