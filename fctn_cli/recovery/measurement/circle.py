"""Values on a circle, such as a wind direction or a phase.

An angle θ is restored as the point (cos θ, sin θ), on a further axis of the cube. Means of points are circular
means, so no prior and no blend of blocks has to know where the numbers wrap.
"""

import math
from dataclasses import dataclass

import numpy as np

from fctn_cli.arrays import Array, Grid, Region


@dataclass(frozen=True)
class Circle:
    """Angles run from `start` to `start + period`, in the data's units."""

    start: float
    period: float

    @property
    def radian(self) -> float:
        return self.period / math.tau

    def points(self, angles: Array) -> Array:
        radians = angles / self.radian
        return np.stack([np.cos(radians), np.sin(radians)], -1)

    def angles(self, points: Array) -> Array:
        return (np.arctan2(points[..., 1], points[..., 0]) * self.radian - self.start) % self.period + self.start

    def errors(self, points: Array, errors: Array) -> Array:
        """The standard errors of the angles of estimated `points`, given those of their two coordinates.

        Only the error across a point's direction turns it, and it turns a short point more. No error exceeds that
        of a direction drawn at random.
        """
        squares = np.square(points)
        across = np.sqrt(np.sum(squares[..., ::-1] * np.square(errors), -1))
        return np.minimum(across / np.maximum(squares.sum(-1), 1e-12), math.pi / math.sqrt(3)) * self.radian

    def arc(self, deviation: float) -> float:
        """The angle by which a point has turned, if each of its coordinates is off by that root mean square."""
        return 2 * math.asin(min(deviation / math.sqrt(2), 1)) * self.radian


class Points:
    """The grid of the points of a grid of `angles`."""

    def __init__(self, angles: Grid, circle: Circle) -> None:
        self.shape, self.dtype, self._angles, self._circle = (*angles.shape, 2), angles.dtype, angles, circle

    def __getitem__(self, region: Region, /) -> Array:
        order = len(self._angles.shape)
        return self._circle.points(self._angles[region[:order]])[(slice(None),) * order + region[order:]]
