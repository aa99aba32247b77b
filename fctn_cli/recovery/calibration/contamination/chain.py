"""The chance that each sample of a series is contaminated, given all the others.

A clean sample lies near the last clean one, except after a rare jump. A contaminated one leaves no trace on later
dates. So a change that lasts costs one jump, and a cloud costs its own chance on every date. The hidden state is the
date of the last clean sample, and the forward-backward algorithm sums over it, in a time linear in the dates.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.compiled import vector_kernel

REACH = (6.0, 2.0, 2.0)  # the scale of contamination in each feature, in units of the clean samples' scatter
JUMP = 0.05  # the chance of a lasting change from one date to the next
FIRST_STEP = 16.0  # the first sample is compared with the pixel's usual value, as if that lay this many steps back
STATES, UNLIKELY = 12, 1e-9  # the candidates for the last clean date that are followed, and the least share of one


@dataclass(frozen=True)
class Law:
    """What contamination does to the features, in whose units clean samples scatter by about 1.

    Half of it is thin. It adds a Cauchy amount, which raises the first feature in the share `side` of the cases.
    The other half is opaque: it has values near `centre`, within `width`, whatever lies below. That counts only as
    far as such values are `telling`, that is, as the samples near them are contaminated.
    """

    side: float
    centre: Array
    width: Array
    telling: float
    lingers: int = 0  # the dates for which it may stay as it is, as a passing object does and no cloud

    def opaque(self, features: Array) -> Array:
        """The density of opaque contamination at the `features`, which lie along the first axis."""
        squares = np.square((features.T - self.centre) / self.width).T.sum(0)
        return np.float32(self.telling / self.width.prod()) * (1 + squares / 4) ** np.float32(-2 - len(features) / 2)

    def in_units(self, unit: Array) -> "Law":
        """The law for features that scatter by `unit`, and have been divided by it."""
        return replace(self, centre=self.centre / unit, width=np.hypot(self.width / unit, 1))

    def chance(
        self, features: Array, anomaly: Array, prior: Array, steps: Array, variance: Array, spread: Array
    ) -> Array:
        """Dates × pixels: the posterior, or the `prior` where there is no sample.

        `features` and their `anomaly` from the season are features × dates × pixels, and the dates lie at `steps`.
        A clean sample has the `variance` of its date times the `spread` of its pixel.
        """
        chance = np.array(np.broadcast_to(prior, anomaly.shape[1:]), np.float32, order="C")
        arrays = (np.ascontiguousarray(each, np.float32) for each in (anomaly, self.opaque(features)))
        vectors = (np.array(each, np.float64) for each in (steps, variance, spread, REACH[: len(anomaly)]))
        scratch = np.empty((3, len(steps), STATES)), np.empty((2, STATES)), np.empty(STATES + len(steps), np.int64)
        _forward_backward(chance, *arrays, *vectors, self.side, self.lingers, *scratch)
        return chance


@vector_kernel
def _forward_backward(
    chance: Array,
    series: Array,
    opaque: Array,
    steps: Array,
    variance: Array,
    spread: Array,
    reach: Array,
    side: float,
    lingers: int,
    tables: Array,
    slots: Array,
    numbers: Array,
) -> None:
    """Turn the prior `chance` into the posterior. Clean differences follow Student's law with 4 degrees of freedom."""
    features, dates, pixels = series.shape
    # For each date and slot: the candidate's share before that date, and the densities of going on as clean and not.
    shares, clean, dirty = tables[0], tables[1], tables[2]
    share, later, last, taken = slots[0], slots[1], numbers[:STATES], numbers[STATES:]
    height = 1.0
    for k in range(features):
        height /= reach[k]
    for pixel in range(pixels):
        for slot in range(STATES):
            share[slot], last[slot] = slot == 0, -1
        previous = -1
        for date in range(dates):
            if math.isnan(series[0, date, pixel]):
                continue
            prior, fresh, total, weakest = chance[date, pixel], 0.0, 1e-300, 0
            moved, stayed = 0.0, 0.0
            if lingers > 0 and previous >= 0:
                for k in range(features):
                    moved += (series[k, date, pixel] - series[k, previous, pixel]) ** 2
                stayed = (1 + moved / 4) ** (-2 - features / 2)
            for slot in range(STATES):
                shares[date, slot] = share[slot]
                if share[slot] > 0:
                    before, near, far, change = last[slot], 0.0, 0.0, 0.0
                    for k in range(features - 1, -1, -1):
                        change = series[k, date, pixel] - (series[k, before, pixel] if before >= 0 else 0.0)
                        near, far = near + change * change, far + change * change / (reach[k] * reach[k])
                    apart = max(steps[date] - steps[before], 1.0) if before >= 0 else FIRST_STEP
                    scale = (variance[date] + variance[before if before >= 0 else date]) / 2
                    scale *= spread[pixel] * math.sqrt(apart)
                    near, far = 1 / (1 + near / (4 * scale)), math.sqrt(1 / (1 + far))
                    narrow, broad, root = near * near, height * far, math.sqrt(near / scale)
                    for _ in range(features):
                        narrow, broad = narrow * root, broad * far
                    clean[date, slot] = (1 - prior) * (narrow + (JUMP if before >= 0 else 1.0) * broad)
                    density = (side if change > 0 else 1 - side) * broad + opaque[date, pixel] / 2
                    dirty[date, slot] = prior * density * (1 - near)  # what changes nothing is no contamination
                    if 0 <= before < previous and date - before <= lingers:
                        dirty[date, slot] += stayed * (1 - far * far) * (1 + prior) / 2
                    fresh += share[slot] * clean[date, slot]
                    share[slot] *= dirty[date, slot]
                    total += share[slot]
                if share[slot] < share[weakest]:
                    weakest = slot
            share[weakest], last[weakest], taken[date] = fresh, date, weakest
            total, previous = total + fresh, date
            for slot in range(STATES):
                share[slot] = share[slot] / total if share[slot] > UNLIKELY * total else 0.0
        for slot in range(STATES):
            # What lingers to the end was not seen to pass.
            later[slot] = (share[slot] > 0) * (JUMP if lingers and last[slot] < previous - 1 else 1.0)
        for date in range(dates - 1, -1, -1):
            if math.isnan(series[0, date, pixel]):
                continue
            onward, total, doubt = later[taken[date]], 1e-300, 0.0
            later[taken[date]] = 0.0
            for slot in range(STATES):
                if shares[date, slot] > 0:
                    doubt += shares[date, slot] * dirty[date, slot] * later[slot]
                    later[slot] = dirty[date, slot] * later[slot] + clean[date, slot] * onward
                    total += shares[date, slot] * later[slot]
                else:
                    later[slot] = 0.0
            chance[date, pixel] = doubt / total
            for slot in range(STATES):
                later[slot] /= total
