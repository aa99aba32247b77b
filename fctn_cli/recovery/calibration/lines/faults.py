"""The record of a faulty line, which the detectors write and `Lines` reads."""

import numpy as np

from fctn_cli.arrays import Array

# Entries `start` to `stop` of one line of one picture read gain·scene + offset. A dead line has a gain of 0.
FAULT = np.dtype(
    [*((name, np.int32) for name in ("picture", "line", "start", "stop")), ("gain", "f8"), ("offset", "f8")]
)


def faults(
    picture: Array, line: Array, start: Array | int, stop: Array | int, gain: Array | float, offset: Array
) -> Array:
    records = np.empty(len(picture), FAULT)
    for name, column in zip(FAULT.names or (), (picture, line, start, stop, gain, offset), strict=True):
        records[name] = column
    return records


def within(start: Array, stop: Array, length: int) -> Array:
    """For each stretch, which of a line's `length` entries it covers."""
    along = np.arange(length)
    return (start[:, None] <= along) & (along < stop[:, None])
