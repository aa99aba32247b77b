"""--sharpen: a folder's bands on the grid of the finest, with each coarser pixel repeated."""

import numpy as np

from fctn_cli.errors import InputError
from fctn_cli.files.aligning.grids import MapGrid, joined
from fctn_cli.files.aligning.inputs import moved_member
from fctn_cli.files.aligning.scene import Move
from fctn_cli.files.stacks.members import Member
from fctn_cli.files.stacks.request import StackRequest

SAME_SIZE = 1.5  # times the area of the finest pixels, up to which others differ only by their projection


def on_finest_grid(request: StackRequest, members: list[Member]) -> list[Member]:
    """Return a stack's files with the coarser ones enlarged. Those that have the finest pixels stay as they are."""
    if not request.sharpen or not all("geotransform" in member.header.metadata for member in members):
        return members
    grids = [MapGrid.of(member.header, member.name) for member in members]
    areas = np.abs([np.linalg.det(grid.matrix) for grid in grids])
    is_fine = areas < SAME_SIZE * areas.min()
    fine = [grid for grid, each in zip(grids, is_fine, strict=True) if each]
    target = joined(fine, request.align) if isinstance(request.align, str) else request.align or fine[0]

    def enlarged(member: Member) -> Member:
        move = Move(member.header, member.name, target, is_mask=False, nested=True)
        if move.positions is None or (move.misses and not request.align):
            raise InputError(
                f"The pixels of {member.name} are not made of whole pixels of {members[is_fine.argmax()].name}, "
                "as --sharpen needs. Warp the files to grids that share their corners, or leave it out with --bands."
            )
        return moved_member(member, move)

    return [member if each else enlarged(member) for member, each in zip(members, is_fine, strict=True)]
