"""One block on its way through the pipeline: what is known of it so far, and what each stage has found."""

import math
from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.cube import Axis
from fctn_cli.recovery.entrywise import entrywise
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.measurement.model import Measurement
from fctn_cli.recovery.measurement.outliers import plausible
from fctn_cli.recovery.monitor import Monitor
from fctn_cli.recovery.problem import Method, Problem, Recovery

Slices = dict[int, Array]  # for some of the axes before rows and columns, which of their slices are taken


class Run:
    """Arrays are ordered the rest × rows × columns, without axes of length 1, and are on the measurement's scale.

    A stage changes `values`, which is NaN where nothing is known yet. It passes samples that it does not believe
    to `reject`, and what it estimates to `accept`.
    """

    def __init__(self, observed: Array, measurement: Measurement, method: Method, monitor: Monitor) -> None:
        self.measurement, self.method, self.monitor, self.observed = measurement, method, monitor, observed
        long = [axis for axis, length in enumerate(observed.shape) if length > 1]
        self._long = long if len(long) > 1 else [observed.shape.index(1), *long, observed.ndim - 1][:2]
        self.origin = (*self._long[2:], *self._long[:2])  # the place of each axis among those of `observed`
        axes = measurement.axes or (Axis("row"), Axis("column"), *[Axis()] * (observed.ndim - 2))
        self.axes = tuple(axes[axis] for axis in self.origin)
        self.wanted = measurement.wanted if self._long[:2] == [0, 1] else None
        self.values = entrywise(measurement.scale.forward, self.inner(observed))
        self.rejected = np.zeros(self.values.shape, bool)
        self.error = np.zeros(self.values.shape, np.float32) if method.wants_error else None
        self.likelihood = replace(measurement.likelihood, step=measurement.likelihood.step / measurement.scale.unit)
        self.slices: Slices = {}  # those that have samples, along the axes on which some have none
        self.holes = np.zeros((), bool)  # within those slices, the missing entries that lie in connected gaps
        self.passes: dict[str, tuple[int, Recovery]] = {}  # by name: the entries that each filled, and its figures

    def inner(self, array: Array) -> Array:
        """A view, in this order of axes, of an array that broadcasts against `observed`."""
        squeezed = np.broadcast_to(array, self.observed.shape).reshape([self.observed.shape[k] for k in self._long])
        return np.moveaxis(squeezed, (0, 1), (-2, -1))

    def per_picture(self, array: Array) -> Array:
        """An array that has one number for each picture, laid out to broadcast against `values`."""
        inner = self.inner(array.astype(self.values.dtype))
        return inner[..., :1, :1] if self._long[:2] == [0, 1] else inner

    def outer(self, array: Array) -> Array:
        """A view in the shape of `observed`."""
        return np.moveaxis(array, (-2, -1), (0, 1)).reshape(self.observed.shape)

    def reject(self, entries: Array) -> None:
        """Turn those samples into gaps, unless none would be left."""
        known = np.isfinite(self.values)
        if (known & ~entries).any():
            self.rejected |= known & entries
            self.values[entries] = np.nan

    def settle(self) -> None:
        """The values are estimates of the scene now, so later stages take them as exact."""
        self.likelihood, self.measurement = Likelihood(), replace(self.measurement, sensor=None)

    def problem(self, values: Array, likelihood: Likelihood, slices: Slices, unit: float | None = None) -> Problem:
        """What the priors are given: `values`, which lie in those `slices`, mapped to about the range from 0 to 1."""
        samples = values[plausible(values)] if likelihood.outliers else values
        low = float(np.fmin.reduce(samples, None))
        unit = unit or float(np.fmax.reduce(samples, None)) - low or 1.0
        reach = 1e6 if likelihood.outliers else None
        if guide := next(iter(self.measurement.guides.values()), None):
            guide = replace(guide, level=((guide.level - low) / unit).astype(np.float32))
        return Problem(
            entrywise(
                lambda x: ((x - low) / unit).clip(-reach, reach) if reach else (x - low) / unit,
                values,
                out=np.empty(values.shape, np.float32),
            ),
            replace(likelihood, step=likelihood.step / unit, sigma=likelihood.sigma and likelihood.sigma / unit),
            tuple(axis.part(slices[k]) if k in slices else axis for k, axis in enumerate(self.axes)),
            self.origin,
            self.wanted,
            guide,
            low,
            unit,
        )

    def accept(self, name: str, recovery: Recovery, changed: Array, slices: Slices) -> None:
        """Take the values of a `recovery` of those `slices` where `changed`, and keep its figures under that `name`."""
        index = index_of(slices, self.values.shape)
        values = self.values[index]
        filled = int(np.count_nonzero(changed & np.isnan(values)))
        if self.error is not None and recovery.error is not None:
            # An estimate from values that err themselves has their error on top of its own.
            error, known = self.error[index], np.isfinite(values)
            inherited = float(np.vdot(error, error)) / (int(np.count_nonzero(known)) or 1)
            self.error[index] = np.where(changed, np.sqrt(np.square(recovery.error) + inherited), error)
        np.copyto(values, recovery.values, where=changed)
        self.values[index] = values
        if recovery.outliers is not None:
            self.rejected[index] |= recovery.outliers
        self.passes[name] = filled, replace(recovery, values=np.empty(0), outliers=None, error=None)

    def result(self) -> Recovery:
        """The recovery in the layout and the units of `observed`. A sample that was kept comes back to the last bit."""
        scale, first = self.measurement.scale, next(iter(self.passes.values()), (0, Recovery(self.values)))[1]

        def in_own_units(values: Array, observed: Array) -> Array:
            values = np.ascontiguousarray(values)
            return np.where(values == scale.forward(observed), observed, scale.backward(values))

        values = entrywise(in_own_units, self.outer(self.values), self.observed, rows=0)
        slope = scale.slope(values)
        if isinstance(slope, np.ndarray):
            kept = values == self.observed
            typical = float(np.sqrt(np.mean(np.square(slope[~kept], dtype=np.float64)))) if not kept.all() else 0.0
        else:
            typical = slope
        figures = Recovery(
            values,
            held_out_error=self.held_out_error,
            noise=max((each.noise for _, each in self.passes.values()), default=0.0),
            history=[row for _, each in self.passes.values() for row in each.history],
            findings=first.findings | {name: each.findings for name, (_, each) in list(self.passes.items())[1:]},
        )
        return replace(
            figures.in_units(typical),
            outliers=np.ascontiguousarray(self.outer(self.rejected)) if self.measurement.likelihood.outliers else None,
            error=None if self.error is None else np.ascontiguousarray(self.outer(self.error), values.dtype) * slope,
        )

    @property
    def held_out_error(self) -> float | None:
        """Over all filled entries. Gaps are judged against the estimate around them, so its error comes on top."""
        judged = {name: each for name, each in self.passes.items() if each[1].held_out_error is not None}
        everywhere, squares, filled = 0.0, 0.0, 0
        unknown = sum(count for count, _ in self.passes.values())
        for name, (count, recovery) in judged.items():
            square = (recovery.held_out_error or 0) ** 2
            if name == "samples":
                everywhere = square
            else:
                squares += count * (square + squares / max(self.values.size - unknown + filled, 1))
            filled += count
        return math.sqrt(everywhere + squares / max(filled, 1)) if judged else None


def index_of(slices: Slices, shape: tuple[int, ...]) -> tuple[Array, ...]:
    """The index that takes those `slices` from an array of that `shape`. If it takes all, it gives a view."""
    return np.ix_(*(slices.get(axis, np.arange(length)) for axis, length in enumerate(shape[:-2]))) if slices else ()
