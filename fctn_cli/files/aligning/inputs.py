"""Bring an input, a mask or a reference to the grid that --align asks for, and say what that took."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from fctn_cli.errors import InputError
from fctn_cli.files.access.reading import Stored, shape_text
from fctn_cli.files.aligning.grids import MapGrid, joined
from fctn_cli.files.aligning.scene import Move
from fctn_cli.files.header import Header
from fctn_cli.files.stacks.candidates import listed
from fctn_cli.files.stacks.members import Member
from fctn_cli.files.stacks.request import StackRequest


@dataclass(frozen=True, kw_only=True)
class _MovedMember(Member):
    original: Member
    move: Move

    @contextmanager
    def opened(self, max_bytes: int | None = None) -> Iterator[Stored]:
        with self.original.opened(max_bytes) as stored:
            yield self.move(stored)


def aligned_members(request: StackRequest, members: list[Member]) -> list[Member]:
    """Return a stack's files on one grid."""
    if request.align is None:
        return members
    return list(map(moved_member, members, _moves(request, [(member.header, member.name) for member in members])))


def moved_member(member: Member, move: Move) -> Member:
    placed = replace(member, header=move.header, has_alpha=move.has_alpha, chunks=move.chunks(member.chunks))
    return member if move.is_idle else _MovedMember(**vars(placed), original=member, move=move)


def aligned_file(request: StackRequest, stored: Stored) -> Stored:
    """Return an input of one file on the grid. A stack is there already."""
    if request.align is None or stored.header.format == "frames":
        return stored
    return _moves(request, [(stored.header, request.path.name)])[0](stored)


def _moves(request: StackRequest, files: Sequence[tuple[Header, str]]) -> list[Move]:
    grid, is_mask = request.align, request.quality is not None
    if not isinstance(grid, MapGrid):
        grids = [MapGrid.of(*file) for file in files]
        if len({each.crs is None for each in grids}) > 1:
            name = next(name for (_, name), each in zip(files, grids, strict=True) if each.crs is None)
            raise InputError(f"The projection of {name} is not stated, so it cannot be placed. Assign it one.")
        grid = joined(grids, str(grid))
    moves = [Move(header, name, grid, is_mask) for header, name in files]
    if beside := [name for (_, name), move in zip(files, moves, strict=True) if move.misses]:
        if is_mask or len(beside) < len(files):
            request.warnings.append(f"The grid of --align lies wholly outside {listed(beside)}.")
        else:
            raise InputError(f"The grid of --align lies wholly outside {request.path.name}. Give one that overlaps it.")
    count = sum(move.positions is None for move in moves)
    method = "by nearest neighbour" if is_mask else "bilinearly"
    how = (
        f"{count} of {len(moves)} {'is' if count == 1 else 'are'} resampled {method}" if count else "none is resampled"
    )
    request.notes.append(f"Putting the {'masks' if is_mask else 'scenes'} on {shape_text(grid.shape)} pixels: {how}.")
    return moves
