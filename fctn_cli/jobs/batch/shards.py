"""The part of a batch that one task of a job array does."""

import os
import re
from dataclasses import dataclass
from typing import TypeVar

from fctn_cli.errors import InputError

Item = TypeVar("Item")


@dataclass(frozen=True)
class Shard:
    number: int = 1  # from 1 to count
    count: int = 1

    def share(self, items: list[Item]) -> list[Item]:
        """Dealt in turn, so that one large input's jobs do not all fall to one shard."""
        return items[self.number - 1 :: self.count]


def choose_shard(text: str | None) -> Shard:
    """The shard that `text` names as I/N, or else that of this task of a SLURM array, or else the whole."""
    if text is None:
        return _from_slurm() if os.environ.get("SLURM_ARRAY_TASK_ID") else Shard()
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard is {text}, but should be I/N with I from 1 to N, such as 1/4 for the first of four.")
    return Shard(int(match[1]), int(match[2]))


def _from_slurm() -> Shard:
    texts = {name: os.environ.get(f"SLURM_ARRAY_TASK_{name}", "") for name in ("ID", "MIN", "MAX", "STEP", "COUNT")}
    known = {name: int(text) for name, text in texts.items() if text.isdecimal()}
    if known.keys() >= {"ID", "MIN"} and known.keys() & {"MAX", "COUNT"}:
        step = known.get("STEP") or 1
        last = known["MAX"] if "MAX" in known else known["MIN"] + (known["COUNT"] - 1) * step
        tasks = range(known["MIN"], last + 1, step)
        if known["ID"] in tasks and known.get("COUNT", len(tasks)) == len(tasks):
            return Shard(tasks.index(known["ID"]) + 1, len(tasks))
    shown = ", ".join(f"{name}={text}" for name, text in texts.items() if text)
    raise InputError(
        f"SLURM's array ({shown}) is not an evenly spaced range, so this task's share is unknown. "
        "Give --shard I/N, with I from 1 to N."
    )
