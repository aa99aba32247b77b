"""How a recovery reports to its caller: progress, saved work, and the account of what it did."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from fctn_cli.recovery.problem import State

Stage: TypeAlias = dict[str, Any]


@dataclass
class Journal:
    """What a recovery did and found, as JSON values for the report."""

    stages: list[Stage] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # lines that doubt the result
    notes: list[str] = field(default_factory=list)  # other lines for the log
    options_read: list[str] = field(default_factory=list)  # the settings that had an effect, by their names
    figures: dict[str, Any] = field(default_factory=dict)  # further keys of the report

    @contextmanager
    def stage(self, name: str, **settings: Any) -> Iterator[Stage]:
        """Time one step of the work. The caller may add to the row's `settings` as it learns them."""
        row: Stage = {"name": name, "seconds": 0.0, "settings": settings}
        started = time.perf_counter()
        yield row
        row["seconds"] = round(time.perf_counter() - started, 4)
        self.stages.append(row)


class Monitor:
    """Receives a recovery's progress and keeps its unfinished work. This base class only holds the `journal`."""

    def __init__(self, journal: Journal | None = None) -> None:
        self.journal = journal or Journal()

    def advance(self, stage: str, done: float) -> None:
        """The share `done` of `stage` is finished."""

    def recall(self, key: str) -> State | None:
        """What `keep` stored in an earlier run of the same recovery."""
        return None

    def keep(self, key: str, state: State) -> None:
        """An offer to store `state`."""

    def within(self, name: str) -> "Monitor":
        """A monitor for a part of the work, whose keys do not collide with the rest's. It shares the journal."""
        return self

    def once(self, key: str, compute: Callable[[], State]) -> State:
        """The result of `compute`, or the stored one if the recovery is being resumed."""
        state = self.recall(key)
        if state is None:
            state = compute()
            self.keep(key, state)
        return state
