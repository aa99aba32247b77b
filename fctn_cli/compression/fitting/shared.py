"""The values that a bound leaves exact: zero, and those that many entries share, such as a sensor's saturation."""

import numpy as np

from fctn_cli.arrays import Array

SHARE = 0.008  # Of a sample. A value with 1% of the cube is not missed by chance.
FEWEST = 8  # entries, for a cube so small that a few are that share
PROMINENCE = 3  # Counts of 8 bits are all shared by many. A shared value is this many times as common
RIVALS = 4  # as each of this many values on either side.
REACH = 4  # In bounds. Values further off than this are no rivals,
MOST = 16  # unless that leaves more shared values than this: the data then simply has few levels.


def shared_values(sample: Array, bound: float) -> tuple[float, ...]:
    """Return the values that stand out in a sample of the observed entries, commonest first, and zero."""
    levels, counts = np.unique(sample, return_counts=True)
    common = np.flatnonzero(counts >= max(FEWEST, SHARE * sample.size)).tolist()

    def stands_out(level: int, reach: float) -> bool:
        near = np.arange(max(0, level - RIVALS), min(len(levels), level + RIVALS + 1))
        rivals = near[(near != level) & (np.abs(levels[near] / 2 - levels[level] / 2) <= reach / 2)]
        return bool(counts[level] >= PROMINENCE * counts[rivals].max(initial=0))

    found = [level for level in common if stands_out(level, REACH * bound)]
    if len(found) > MOST:
        found = [level for level in found if stands_out(level, np.inf)]
    found.sort(key=lambda level: -counts[level])
    return tuple(dict.fromkeys([*(float(levels[level]) + 0.0 for level in found[:MOST]), 0.0]))
