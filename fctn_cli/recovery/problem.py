"""What a recovery is asked, how it may go about it, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from fctn_cli.arrays import Array

State: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class Damage:
    """What may be wrong with the samples, besides that some are missing."""

    noisy: bool = False
    outliers: str | None = None  # "entry", "tube" or "regions"
    step: float = 0.0  # the distance between the levels of quantized samples
    noise: str = "auto"  # the noise model that the user named


@dataclass(frozen=True)
class Effort:
    spectral_steps: int  # at least
    spectral_price: float  # the dB that a further pair of steps must gain on the held-out samples
    tilings: tuple[tuple[float, float], ...]  # each one's side, as a multiple of the usual, and its overlap
    kriging_rounds: int
    admm_overlap: float
    admm_price: float  # the dB that an iteration must gain on a trial tile, to be run on all
    tries_admm: bool = True


EFFORTS = {
    "fast": Effort(10, 0.6, (), 1, 0.15, 0.05, tries_admm=False),
    "normal": Effort(20, 0.05, ((1, 0.5),), 2, 0.15, 0.025),
    "best": Effort(40, 0.01, ((2, 0.5), (1, 0.75), (0.5, 0.5)), 4, 0.5, 0.003),
}


@dataclass(frozen=True)
class Guide:
    """The level of each picture, and the scales and the basis along each other axis, of the array around a block."""

    level: Array
    factors: tuple[Array, ...]
    basis: tuple[Array, ...]


@dataclass(frozen=True)
class PaperOptions:
    """What a researcher may set in the paper's model. Axes count as the caller's do: rows, columns, then the rest."""

    smooth_axes: tuple[int, ...] | None = None  # the axes whose gradients are penalised; by default all
    alpha: tuple[float, ...] | None = None  # the weight of each balanced unfolding; by default equal
    outlier_weight: float | None = None  # the paper's λ, as a multiple of the usual λ of robust PCA
    max_iterations: int | None = None
    stop_tol: float | None = None  # stop once ‖change‖ / ‖estimate‖ falls below this
    core_rank: tuple[int, ...] | None = None  # the fixed-rank solver's Tucker rank along each axis
    core_tol: float | None = None  # the fixed-accuracy solver's relative error


@dataclass(frozen=True)
class Method:
    """The user's choices. Naming a solver, penalty or sketch asks for the ADMM even where it gains little."""

    solver: str = "auto"
    penalty: str | None = None
    outlier_penalty: str | None = None
    sketch: str | None = None
    paper: bool = False
    effort: Effort = EFFORTS["normal"]
    seed: int = 0
    scale: str = "auto"  # or "linear" or "log"
    wants_error: bool = False  # whether to estimate each entry's standard error
    paper_options: PaperOptions = PaperOptions()
    guide: Guide | None = None  # not a choice: it comes with a block

    @property
    def asks_for_admm(self) -> bool:
        return self.solver != "auto" or any((self.penalty, self.outlier_penalty, self.sketch))


@dataclass
class Recovery:
    """`history` has a row for each iteration. `findings` holds what was learned from the data, for the report."""

    values: Array
    outliers: Array | None = None  # True at the samples that were rejected
    held_out_error: float | None = None  # root mean square
    noise: float = 0.0  # the standard deviation of the dense noise that was removed
    history: list[dict[str, Any]] = field(default_factory=list)
    findings: dict[str, Any] = field(default_factory=dict)


def history_rows(stage: str, errors: Array, kind: str = "held_out_error") -> list[dict[str, Any]]:
    return [{"stage": stage, "iteration": k, kind: float(error)} for k, error in enumerate(errors, 1)]


class Monitor:
    """A recovery's window to the outside: progress goes out, and saved work comes in. This one ignores both."""

    def advance(self, stage: str, done: float) -> None:
        """The share `done` of `stage` is finished."""

    def recall(self, key: str) -> State | None:
        """What `keep` stored in an earlier run of the same recovery."""
        return None

    def keep(self, key: str, state: State) -> None:
        """An offer to store `state`."""

    def within(self, name: str) -> "Monitor":
        """A monitor for a part of the work, whose keys do not collide with the rest's."""
        return self

    def once(self, key: str, compute: Callable[[], State]) -> State:
        state = self.recall(key)
        if state is None:
            state = compute()
            self.keep(key, state)
        return state
