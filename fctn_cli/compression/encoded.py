"""A compressed cube, as the encoder makes it and the archive stores it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Protocol

from fctn_cli.arrays import Region

VERSION = 3  # Of the archive format: the one that is written, and the newest that can be read.
LEARNED = 0  # In place of a count of segments: this axis has a stored factor.


@dataclass(frozen=True)
class Scaling:
    """What turns a block's integers into values: clip(offset + step·(Tucker product), low, high).

    Each nonzero integer of the core first moves away from zero by `bias`.
    """

    offset: float
    step: float
    bias: float
    low: float
    high: float


@dataclass(frozen=True)
class Lattice:
    """The values origin + k·spacing, for whole k."""

    origin: float
    spacing: float


@dataclass(frozen=True)
class Corrections:
    """What brings every entry of a block within a bound. See fctn_cli.compression.corrections."""

    step: float
    lattice: Lattice | None  # to which corrected values are rounded
    bias: float = 0.0  # by which a count that is not zero moves away from zero
    pins: tuple[float, ...] = ()  # the values that marks stand for
    differenced: tuple[int, ...] = ()  # in version 2, the axes along which the counts are stored as differences


class Streams(Protocol):
    """Bytes that may still lie in their file."""

    @property
    def lengths(self) -> tuple[int, ...]: ...

    def read(self) -> tuple[bytes, ...]: ...


@dataclass(frozen=True)
class Held:
    """Streams in memory."""

    streams: tuple[bytes, ...]

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(map(len, self.streams))

    def read(self) -> tuple[bytes, ...]:
        return self.streams


@dataclass(frozen=True)
class Box:
    start: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def region(self) -> Region:
        return tuple(slice(start, start + length) for start, length in zip(self.start, self.shape, strict=True))


@dataclass(frozen=True)
class Block(Box):
    """A box of the cube that decodes on its own.

    Its streams are the core, a factor for each axis, the mask, and those of its corrections. Any may be empty.
    """

    segments: tuple[int, ...]  # for each axis, LEARNED or the number of segments of its cosine basis
    ranks: tuple[int, ...]  # the core's shape
    scaling: Scaling
    streams: Streams
    corrections: Corrections | None = None

    @property
    def has_missing(self) -> bool:
        return self.streams.lengths[len(self.shape) + 1] > 0


@dataclass(frozen=True)
class Promise:
    """The limits on the error that were asked for, named as their flags."""

    tol: float | None = None
    psnr: float | None = None
    max_error: float | None = None

    @property
    def given(self) -> dict[str, float]:
        return {name: value for name, value in asdict(self).items() if value is not None}


@dataclass
class Work:
    """What the encoder did, over all blocks. An archive does not keep it."""

    seconds: dict[str, float] = field(default_factory=dict)  # of each stage, in the order in which they first ran
    solvers: set[str] = field(default_factory=set)  # see fctn_cli.tensor.tucker
    options_read: set[str] = field(default_factory=set)  # the options of learning that had an effect, named as flags
    predicted_blocks: int = 0  # in which entries are predicted from their neighbours
    observed: int = 0  # entries
    extremes: tuple[float, float] = (0.0, 1.0)  # the least and the greatest of those

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - started


@dataclass(frozen=True)
class Encoded:
    """The blocks that tile a cube, and the error measured over its observed entries."""

    shape: tuple[int, ...]
    dtype: str
    blocks: tuple[Block, ...]
    relative_error: float
    psnr: float  # infinite when nothing was lost
    notes: tuple[str, ...] = ()
    max_error: float | None = None  # None if the archive does not say
    promise: Promise = Promise()
    work: Work = field(default_factory=Work, compare=False)
    version: int = VERSION

    @property
    def has_missing(self) -> bool:
        return any(block.has_missing for block in self.blocks)

    @property
    def ranks(self) -> tuple[int, ...]:
        """For each axis, the largest rank of any block."""
        return tuple(
            max(min(block.ranks[axis], block.shape[axis]) for block in self.blocks) for axis in range(len(self.shape))
        )

    @property
    def bases(self) -> tuple[str, ...]:
        """For each axis, "learned" or "cosine", or "mixed" if the blocks differ."""
        names = (
            {"learned" if block.segments[axis] == LEARNED else "cosine" for block in self.blocks}
            for axis in range(len(self.shape))
        )
        return tuple(kinds.pop() if len(kinds) == 1 else "mixed" for kinds in names)


def coded_shape(ranks: tuple[int, ...], segments: tuple[int, ...]) -> tuple[int, ...]:
    """Split each axis of a core into frequency × segment, so that neighbours of both kinds give context."""
    counts = (max(1, count) for count in segments)
    return tuple(length for rank, count in zip(ranks, counts, strict=True) for length in (rank // count, count))
