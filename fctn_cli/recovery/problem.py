"""What a recovery is asked, how it may go about it, and what it gives back."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from fctn_cli.arrays import Array, Region
from fctn_cli.cube import Axis
from fctn_cli.recovery.entrywise import entrywise
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.model import Guide

State: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class Effort:
    spectral_steps: int  # at least
    spectral_price: float  # the dB that a further pair of steps must gain on the held-out samples
    tilings: tuple[tuple[float, float], ...]  # each one's side, as a multiple of the usual, and its overlap
    refines: bool  # whether the first estimate is followed by local spectra or components
    admm_overlap: float
    price: float  # the dB that a further prior must gain on the held-out samples, to be run on all samples
    groups: str | None = None  # how hard to work on groups of patches: a key of priors.groups.rows.PLANS
    work: float = 1.0  # a factor on the steps that undo a mosaic or a blur


EFFORTS = {
    "fast": Effort(10, 0.6, (), False, 0.15, 0.1, work=0.5),
    "normal": Effort(16, 0.05, ((1, 1 / 3),), True, 0.15, 0.05, groups="quick"),
    "best": Effort(40, 0.01, ((2, 0.5), (1, 0.75), (0.5, 0.5)), True, 0.5, 0.01, groups="thorough", work=2),
}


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
    """The user's choices. Any solver, penalty or sketch but the default asks for the ADMM on tiles."""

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

    @property
    def asks_for_admm(self) -> bool:
        penalties = {self.penalty, self.outlier_penalty} - {None, "log"}
        return self.solver != "auto" or bool(penalties or self.sketch)


@dataclass(frozen=True)
class Problem:
    """Some samples and their likelihood, as the priors see them.

    `observed` is float32, near the unit range, NaN where missing, and ordered the rest × rows × columns.
    `axes` follows that order, and `origin` gives the place of each in the caller's rows × columns × the rest.
    """

    observed: Array
    likelihood: Likelihood
    axes: tuple[Axis, ...]
    origin: tuple[int, ...]
    wanted: Array | None = None  # rows × columns: False where the result will be left missing
    guide: Guide | None = None
    low: float = 0.0
    unit: float = 1.0  # a value v of `observed` stands for low + unit·v
    shares: Array | None = None  # of each picture that was observed, if earlier stages have filled the rest

    def shares_along(self, axis: int) -> Array:
        """How much of each slice along that axis was observed, against the best. It is above 0."""
        shares = np.ones(self.observed.shape[:-2]) if self.shares is None else self.shares + 1e-6
        means = np.moveaxis(shares, axis, 0).reshape(shares.shape[axis], -1).mean(1)
        return np.asarray(means / means.max())

    def in_own_units(self, recovery: "Recovery", dtype: DTypeLike) -> "Recovery":
        """A `recovery` of `observed`, in the units that the samples came in."""
        return replace(
            recovery.in_units(self.unit),
            values=entrywise(lambda values: values.astype(dtype, copy=False) * self.unit + self.low, recovery.values),
            error=None if recovery.error is None else recovery.error * self.unit,
        )


@dataclass(frozen=True)
class Samples:
    """`values` has a sample wherever it is `known`, with noise of the variance `noise`."""

    values: Array
    known: Array
    noise: float = 0.0
    inlier: Array | None = None  # if there may be outliers: each sample's chance of not being one

    @property
    def doubtful(self) -> bool:
        return self.inlier is not None

    @cached_property
    def weight(self) -> Array:
        """How much each entry counts in a least-squares fit."""
        return self.known.astype(np.float32) if self.inlier is None else self.known * self.inlier

    def part(self, region: Region) -> "Samples":
        inlier = None if self.inlier is None else self.inlier[region]
        return Samples(self.values[region], self.known[region], self.noise, inlier)


@dataclass
class Recovery:
    """`history` has a row for each iteration. `findings` holds what was learned from the data, for the report."""

    values: Array
    outliers: Array | None = None  # True at the samples that were rejected
    held_out_error: float | None = None  # root mean square
    noise: float = 0.0  # the standard deviation of the dense noise that was removed
    history: list[dict[str, Any]] = field(default_factory=list)
    findings: dict[str, Any] = field(default_factory=dict)
    error: Array | None = None  # each entry's standard error, if the method wants it

    def in_units(self, unit: float) -> "Recovery":
        """The same with each figure that has the data's units multiplied by `unit`. The arrays stay as they are."""
        scaled = ("held_out_error", "change")
        return replace(
            self,
            held_out_error=None if self.held_out_error is None else self.held_out_error * unit,
            noise=self.noise * unit,
            history=[
                {key: value * unit if key in scaled else value for key, value in row.items()} for row in self.history
            ],
        )


def history_rows(stage: str, errors: Array, kind: str = "held_out_error") -> list[dict[str, Any]]:
    return [{"stage": stage, "iteration": k, kind: float(error)} for k, error in enumerate(errors, 1)]
