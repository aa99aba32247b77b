"""Read a stack by regions, with one member open at a time.

A block of the cube has a piece of every file, and a compressed file would be decoded again for each block. So members
that are read in this way, or a second time, are copied uncompressed to a nameless file, from which later reads come.
One pass from file to file needs no copy.
"""

import math
import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.errors import InputError
from fctn_cli.files.access.failures import plain_errors
from fctn_cli.files.access.raw import RawArray
from fctn_cli.files.access.reading import Stored, size_text
from fctn_cli.files.access.regions import blocks, extent, whole
from fctn_cli.files.lineup import Match, gather
from fctn_cli.files.stacks.layout import Place
from fctn_cli.files.stacks.members import Member
from fctn_cli.files.stacks.request import StackRequest


class Members:
    """The files of a stack of this shape."""

    def __init__(
        self, request: StackRequest, members: Sequence[Member], places: Sequence[Place], shape: tuple[int, ...]
    ) -> None:
        self.request, self.members, self.places, self.shape = request, members, places, shape
        self.slots = np.full(shape[: len(places[0].start)], -1)  # the member at each time and band, if there is one
        for index, place in enumerate(places):
            self.slots[(slice(None), *place.start[1:])][place.times] = index
        self._open: tuple[int, Stored] | None = None
        self._resources = request.resources.enter_context(ExitStack())

    def is_open(self, index: int) -> bool:
        return self._open is not None and self._open[0] == index

    def open(self, index: int) -> Stored:
        if self._open is None or not self.is_open(index):
            self._open = None
            self._resources.close()
            self._open = index, self._resources.enter_context(self.members[index].opened(self.request.max_bytes))
        return self._open[1]

    def chunks(self, index: int) -> tuple[int, ...]:
        """The pieces in which a member is stored, along the stack's axes."""
        member, place = self.members[index], self.places[index]
        own = member.chunks or (1,) * len(member.header.shape)
        steps = 1 if place.time_axis is None else own[place.time_axis]
        return (steps, *(1 for _ in place.start[1:]), *(own[axis] for axis in place.axes))


class Layer:
    """What `read` gives of each member, as one array in the stack's axis order. It is 0 where there is no member."""

    def __init__(self, members: Members, read: Callable[[Stored, Region], Array], dtype: Any) -> None:
        self.members, self._read, self._dtype = members, read, np.dtype(dtype)
        self._visited, self._copied = (np.zeros(len(members.members), bool) for _ in range(2))
        self._spool: RawArray | None = None

    def __getitem__(self, region: Region, /) -> Array:
        members = self.members
        touched = np.unique(members.slots[region[: members.slots.ndim]])
        touched = touched[touched >= 0]
        lead = members.slots.ndim
        across = len(touched) > 1 and extent(region)[lead:] != members.shape[lead:]
        for index in touched[(across | self._visited[touched]) & ~self._copied[touched]]:
            if across or not members.is_open(index):
                self._copy(index)
        copied = self._copied[touched]
        values = self._spool[region] if self._spool and copied.any() else np.zeros(extent(region), self._dtype)
        for index in touched[~copied]:
            times = np.array(members.places[index].times)
            steps = np.flatnonzero((times >= region[0].start) & (times < region[0].stop))
            band = [
                slice(b.start - r.start, b.stop - r.start) for b, r in zip(self._band(index), region[1:], strict=False)
            ]
            values[(times[steps] - region[0].start, *band)] = self._part(index, steps, region)
            self._visited[index] = True
        return values

    def _band(self, index: int) -> Region:
        return self.members.places[index].start[1:]

    def _part(self, index: int, steps: Array, region: Region) -> Array:
        """Return some of a member's own steps, at the part of the picture that `region` covers."""
        member, place = self.members.members[index], self.members.places[index]
        shape, stored = member.header.shape, self.members.open(index)
        matches = place.picture(shape) | ({} if place.time_axis is None else {0: Match(place.time_axis, steps)})
        with plain_errors(member.path):
            local = (slice(0, len(steps)), *region[1:])
            return gather(lambda own: self._read(stored, own), whole(shape), matches, local)[..., 0]

    def _copy(self, index: int) -> None:
        spool, times, band = self._spool or self._allocate(), self.members.places[index].times, self._band(index)
        shape = (len(times), *(1 for _ in band), *self.members.shape[1 + len(band) :])
        for piece in blocks(shape, range(len(shape)), self.members.chunks(index)):
            steps = np.arange(piece[0].start, piece[0].stop)
            for step, values in zip(steps, self._part(index, steps, piece), strict=True):
                spool[(slice(times[step], times[step] + 1), *band, *piece[1 + len(band) :])] = values[None]
        self._copied[index] = True

    def _allocate(self) -> RawArray:
        request, shape = self.members.request, self.members.shape
        folder = request.scratch if request.scratch and os.access(request.scratch, os.W_OK | os.X_OK) else None
        try:
            file = request.resources.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
            self._spool = RawArray(file, shape, self._dtype).allocate()
        except OSError as error:
            raise InputError(
                f"{folder or Path(tempfile.gettempdir())} has no room for a working copy of {request.path.name} "
                f"({size_text(math.prod(shape) * self._dtype.itemsize)}: {error.strerror}). "
                "Make room, or choose an output on another disk."
            ) from error
        return self._spool
