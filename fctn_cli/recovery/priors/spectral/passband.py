"""The coefficients that a Wiener filter lets through. Under sparse samples they are few, and no others are computed.

They lie along the axes of the spectrum: the low spatial frequencies of all components, and all frequencies of the
leading components. So two boxes hold them, and each is a separable transform by the first rows of the matrices.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.priors.spectral.spectrum import Spectrum, totals
from fctn_cli.tensor.transforms import along

LOSS = 0.001  # the share by which the squared error may grow: more is faster
PASS_COST = 40  # a second box's passes over memory, in multiplications for each entry


class Box(NamedTuple):
    """The first coefficients along each axis. `cells` is 1 in the spectrum's cells that this box stands for, else 0."""

    shape: tuple[int, ...]
    cells: Array

    def rows(self, basis: list[Array]) -> list[Array]:
        return [matrix[:length] for matrix, length in zip(basis, self.shape, strict=True)]


def everything(spectrum: Spectrum) -> list[Box]:
    return [Box(spectrum.shape, np.ones_like(spectrum.counts))]


def passband(spectrum: Spectrum, gain: Array) -> list[Box]:
    """The cheapest boxes that lose little against the whole Wiener filter, which has that `gain` in each cell."""
    shape, order = spectrum.shape, len(spectrum.shape)
    if sum(shape) < 2 * PASS_COST:
        return everything(spectrum)
    power = spectrum.power * spectrum.counts
    worth = (power * gain / totals(power * np.maximum(1 - gain, np.finfo(gain.dtype).eps))).mean(0)
    ends = [np.cumsum(table.sum(1)) for table in spectrum.bins]

    # The worth beyond each square corner of the spatial cells, and then beyond each choice of leading components too.
    corners = np.arange(max(worth.shape[-2:]))
    ring = np.maximum.outer(*map(np.arange, worth.shape[-2:]))
    within = worth.reshape(*worth.shape[:-2], -1) @ (ring.reshape(-1, 1) > corners).astype(worth.dtype)
    for axis in range(order - 2):
        within = within.cumsum(axis)
    lost = within[(-1,) * (order - 2)] - within

    sides = [end[np.minimum(corners, len(end) - 1)] for end in ends[-2:]]
    leads = [along(end, axis, order - 1) for axis, end in enumerate(ends[:-2])]
    corner_cost = _cost([*shape[:-2], *sides][::-1], shape[::-1])
    both_cost = np.where(lost <= LOSS, corner_cost + _cost([*leads, *shape[-2:]], shape) + PASS_COST, np.inf)
    alone = int(np.argmax(within[(-1,) * (order - 2)] <= LOSS))
    *lead, corner = map(int, np.unravel_index(both_cost.argmin(), both_cost.shape))
    if single := corner_cost[alone] <= both_cost.min():
        corner = alone
    low = np.broadcast_to(ring <= corner, spectrum.counts.shape).astype(np.float32)
    first = Box((*shape[:-2], *(int(side[corner]) for side in sides)), low)
    if single:
        return [first]
    high, leading = np.zeros_like(low), tuple(slice(last + 1) for last in (0, *lead))
    high[leading] = 1 - low[leading]
    return [first, Box((*(int(end[last]) for end, last in zip(ends, lead, strict=False)), *shape[-2:]), high)]


def _cost(kept: Sequence[Any], lengths: tuple[int, ...]) -> Array:
    """The multiplications for each entry, of a transform that keeps so many coefficients along each axis in turn."""
    shares = [count / length for count, length in zip(kept, lengths, strict=True)]
    return np.asarray(sum(count * math.prod(shares[:axis]) for axis, count in enumerate(kept)))
