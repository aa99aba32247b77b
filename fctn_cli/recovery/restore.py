"""The door to this package: takes an array in any units, rows × columns × the rest, and returns it restored."""

from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.damage.outliers import plausible
from fctn_cli.recovery.fctn.paper import recover_paper
from fctn_cli.recovery.problem import Damage, Method, Monitor, Recovery
from fctn_cli.recovery.tuned import recover_tuned

BOUNDED = 0.005  # the share of samples at the least or greatest value that makes it a bound


def restore(observed: Array, damage: Damage, method: Method, monitor: Monitor, span: float | None = None) -> Recovery:
    """Restore `observed`, which is floating-point, with NaN where missing, and has at least one sample.

    If it is a part of a larger array, `span` is the range of that array's samples.
    """
    known = np.isfinite(observed)
    samples = observed[plausible(observed) if damage.outliers else known]
    low, high = float(samples.min()), float(samples.max())
    if low == high:
        return Recovery(np.full_like(observed, low), known & (observed != low) if damage.outliers else None)
    unit = span if span and len(samples) == np.count_nonzero(known) else high - low
    # Many samples at one end, as in a black background, show that nothing lies beyond it. So do a quantizer's levels.
    bounded = [bool(damage.step) or np.mean(samples == end) > BOUNDED + 2 / len(samples) for end in (low, high)]
    del samples

    # Axes of length 1 take no part, and the first two that remain are the picture.
    lengths = [length for length in observed.shape if length > 1]
    lengths = [1, *lengths] if len(lengths) < 2 else lengths
    inner = np.moveaxis(((observed - low) / unit).reshape(lengths), (0, 1), (-2, -1))
    inner = np.ascontiguousarray(inner.clip(-1e6, 1e6) if damage.outliers else inner, np.float32)
    if method.guide:
        level = ((method.guide.level - low) / unit).astype(np.float32)
        method = replace(method, guide=replace(method.guide, level=level))
    recover = recover_paper if method.paper else recover_tuned
    recovery = recover(inner, replace(damage, step=damage.step / unit), method, monitor)

    def outer(array: Array) -> Array:
        return np.ascontiguousarray(np.moveaxis(array, (-2, -1), (0, 1))).reshape(observed.shape)

    values = outer(recovery.values).astype(observed.dtype, copy=False) * unit + low
    np.clip(values, low if bounded[0] else -np.inf, high if bounded[1] else np.inf, out=values)
    # A sample that was kept must come back to the last bit, which the round trip through float32 would not give.
    np.copyto(values, observed, where=outer(recovery.values == inner) if damage.noisy else known)
    error = recovery.held_out_error
    scaled = ("held_out_error", "change")
    return Recovery(
        values,
        None if recovery.outliers is None else outer(recovery.outliers),
        None if error is None else error * unit,
        recovery.noise * unit,
        [{key: value * unit if key in scaled else value for key, value in row.items()} for row in recovery.history],
        recovery.findings,
    )
