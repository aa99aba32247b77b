"""A mask file, laid over the input."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.errors import InputError
from fctn_cli.files.access.reading import Stored, plain_errors, shape_text
from fctn_cli.files.access.regions import extent, whole
from fctn_cli.files.axes import canonical_order, has_plane

Alignment = dict[int, int]  # for each axis of the input that the mask varies along, the mask's own axis


def split_mask_name(mask: str | Path) -> tuple[str, str | None]:
    """Split `FILE:dataset`. A file whose own name has a colon in it is left whole."""
    text = str(mask)
    if not Path(text).exists():
        for colon in reversed([i for i, letter in enumerate(text) if letter == ":"]):
            if Path(text[:colon]).is_file():
                return text[:colon], text[colon + 1 :] or None
    return text, None


@dataclass
class Mask:
    """Non-zero entries mark what is observed, or what is missing. Where the mask has no data, it marks nothing."""

    stored: Stored
    marks_missing: bool
    lossy: bool

    @cached_property
    def threshold(self) -> float:
        """The largest value that stands for zero, which lossy compression and packing do not keep exactly."""
        header = self.stored.header
        if self.lossy:
            return float(self.stored.data[whole(header.shape)].max()) / 2
        return abs(header.scale) / 2 if header.packed else 0.0

    def align(self, shape: tuple[int, ...], axes: Sequence[str]) -> Alignment | None:
        """Match the mask's axes with those of an input, or return None if the shapes rule that out."""
        own = self.stored.header

        def readings(lengths: tuple[int, ...], roles: Sequence[str], canonical: bool) -> list[list[int]]:
            order = canonical_order(roles) if canonical and has_plane(roles) else range(len(lengths))
            long = [axis for axis in order if lengths[axis] > 1]
            return [long, [axis for axis in long if roles[axis] != "colour"]]

        # When both files explain their axes, meaning decides before position does.
        for canonical in (True, False) if has_plane(own.axes) and all(own.axes) else (False, True):
            every, grey = readings(shape, axes, canonical)
            plane = [axis for axis in every if axes[axis] in ("row", "column")]
            for mask_axes in readings(own.shape, own.axes, canonical and all(own.axes)):
                for input_axes in (every, grey, plane):
                    if [shape[axis] for axis in input_axes] == [own.shape[axis] for axis in mask_axes]:
                        return dict(zip(input_axes, mask_axes, strict=True))
        return None

    def misfit(self, shape: tuple[int, ...], axes: Sequence[str]) -> InputError:
        plane = [n for n, role in zip(shape, axes, strict=True) if role in ("row", "column")]
        choices = " or ".join(dict.fromkeys([shape_text(shape), shape_text(plane)]))
        return InputError(
            f"The mask {self.stored.files[0].name} has shape {shape_text(self.stored.header.shape)}, "
            f"which does not fit the input. Give a mask of shape {choices}."
        )

    def hides(self, region: Region, alignment: Alignment) -> Array:
        """Return where `region` of the input is missing, in a shape that broadcasts to it."""
        header = self.stored.header
        own = list(whole(header.shape))
        for axis, mask_axis in alignment.items():
            own[mask_axis] = region[axis]
        with plain_errors(self.stored.files[0]):
            marked = np.abs(header.decode(np.asarray(self.stored.data[tuple(own)]))) > self.threshold
            if self.stored.alpha is not None:
                marked &= self.stored.alpha[tuple(own)] != 0
        kept = [alignment[axis] for axis in sorted(alignment)]
        in_any_colour = np.moveaxis(marked, kept, range(len(kept))).any(tuple(range(len(kept), marked.ndim)))
        shape = [n if axis in alignment else 1 for axis, n in enumerate(extent(region))]
        return np.reshape(in_any_colour == self.marks_missing, shape)
