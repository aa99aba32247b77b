"""Where a mask lies on the input, and what it hides there."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.errors import InputError
from fctn_cli.files.access.failures import plain_errors
from fctn_cli.files.access.reading import Stored, shape_text
from fctn_cli.files.access.regions import Sliceable, blocks, extent, whole
from fctn_cli.files.axes import has_plane
from fctn_cli.files.header import Header
from fctn_cli.files.lineup import PLANE, Match, Matches, by_shape, gather, locate
from fctn_cli.files.masks.rules import PRODUCTS, MaskRule
from fctn_cli.files.stacks.names import layer_of

MOST_CLASSES = 64  # a mask with more values than this is a picture, or has soft edges


class Alignment(NamedTuple):
    matches: Matches  # for each axis of the input that the mask varies along
    plane: tuple[int, ...]  # those of them that are the input's rows and columns


def split_mask_name(mask: str | Path) -> tuple[str, str | None]:
    """Split `FILE:dataset`, where FILE may be a folder or glob. A name that has a colon in it is left whole."""

    def found(text: str) -> bool:
        return Path(text).exists() or next(glob.iglob(text, recursive=True), None) is not None

    text = str(mask)
    if ":" in text and not found(text):
        for colon in reversed([i for i, letter in enumerate(text) if letter == ":"]):
            if colon and found(text[:colon]):
                return text[:colon], text[colon + 1 :] or None
    return text, None


@dataclass
class _WithAlpha:
    colours: Sliceable
    alpha: Sliceable

    def __getitem__(self, region: Region, /) -> Array:
        every = (*region[:2], slice(0, 3))
        return np.dstack([self.colours[every], self.alpha[every]])[..., region[2]]


@dataclass
class Mask:
    """An open mask. Where it has no data it marks nothing, unless the rule is a product's, whose fill is missing."""

    stored: Stored
    name: str
    rule: MaskRule
    lossy: bool

    @cached_property
    def threshold(self) -> float:
        """The largest value that stands for zero, which lossy compression and packing do not keep exactly."""
        header = self.stored.header
        if self.lossy:
            return max(float(self.stored.data[piece].max()) for piece in self._pieces()) / 2
        return abs(header.scale) / 2 if header.packed else 0.0

    def fit_bands(self, header: Header) -> list[str]:
        """GDAL calls any four bands of bytes red, green, blue and alpha. Take them as the input's four dates or bands.

        Return a line for the log if that was done, which it is not for a grey picture.
        """
        stored, own = self.stored, self.stored.header
        if own.format != "geotiff" or own.axes[2:] != ("colour",) or not own.metadata.get("alpha") or not stored.alpha:
            return []
        if 4 not in (n for n, role in zip(header.shape, header.axes, strict=True) if role not in PLANE):
            return []
        bands = _WithAlpha(stored.data, stored.alpha)
        four = replace(own, shape=(*own.shape[:2], 4), axes=(*PLANE, "band")).with_metadata(alpha=None)
        pieces = (bands[piece] for piece in blocks(four.shape, range(3), (1, 1, 4)))
        if not self.rule.coded and all((p[..., :3] == p[..., :1]).all() and p[..., 3].max() == 255 for p in pieces):
            return []
        self.stored = replace(stored, header=four, data=bands, alpha=None, chunks=None)
        return [f"Taking the mask {self.name} as four bands, not as colours with transparency."]

    def check(self, alignment: Alignment) -> list[str]:
        """Refuse a mask that its rule does not suit, and return any doubts about it."""
        header = self.stored.header
        if not self.rule.coded:
            return [] if self.lossy or header.dtype == bool else self._check_not_classes()
        used = {header.axes[match.axis] for match in alignment.matches.values()}
        if self.lossy or "colour" in set(header.axes) - used:
            kind = "lossy, which changes" if self.lossy else "in colour, which hides"
            raise InputError(f"The mask {self.name} is {kind} its codes. Give the classes or bits as one band.")
        if (highest := max(self.rule.bits, default=0)) >= (count := min(8 * header.dtype.itemsize, 63)):
            raise InputError(
                f"--mask-bits names bit {highest}, but {self.name} has bits 0 to {count - 1}. "
                "For values, use --mask-classes."
            )
        return []

    def _check_not_classes(self) -> list[str]:
        """A map of classes or bits is non-zero under the clouds too."""
        seen: set[float] = set()
        unmarked = False
        for piece in self._pieces():
            values = self._values(piece)
            marked = values[np.abs(values) > self.threshold]
            unmarked |= marked.size < values.size
            if marked.size and len(seen) <= MOST_CLASSES:
                seen.update((marked[:1] if marked.min() == marked.max() else np.unique(marked))[: MOST_CLASSES + 1])
            if unmarked and len(seen) > MOST_CLASSES:
                break
        if len(seen) < 2:
            return []
        listed = ", ".join(f"{value:g}" for value in sorted(seen)[:6]) + ", …" * (len(seen) > 6)
        product = next((each for each in PRODUCTS if each.layer == layer_of(self.stored.files[0].name)), None)
        flags = f"{product.flag} {product.name}" if product else "--mask-classes or --mask-bits"
        if product or not unmarked:
            raise InputError(
                f"The mask {self.name} holds classes ({listed}), not zero and non-zero. "
                f"Say which of them mean missing with {flags}."
            )
        if len(seen) > MOST_CLASSES or any(value != round(value) for value in seen):
            return []
        meaning = "missing" if self.rule.marks_missing else "observed"
        return [f"The mask {self.name} has several values ({listed}), and all count as {meaning}. See {flags}."]

    def locate(self, header: Header) -> Matches:
        """Match the axes that places and dates settle, or raise a Misfit. `header` is the input's, as it was read."""
        return locate(header, self.stored.header, nested=True)

    def align(self, shape: tuple[int, ...], axes: Sequence[str], located: Matches) -> Alignment | None:
        """Match the mask's other axes with those of an input, or return None if the shapes rule that out."""
        own = self.stored.header
        labelled = has_plane(own.axes) and all(own.axes)
        for settled in (located, self._coarser(shape, axes) | located):
            if (matches := by_shape(shape, axes, own, settled, labelled=labelled, partial=True)) is not None:
                return Alignment(matches, tuple(axis for axis in matches if axes[axis] in PLANE))
        return None

    def _coarser(self, shape: tuple[int, ...], axes: Sequence[str]) -> Matches:
        """Match the plane by shape alone, if the input has a whole multiple of the mask's rows and columns."""
        own = self.stored.header
        roles = own.axes if has_plane(own.axes) else PLANE if len(own.shape) == 2 else ()
        pairs = [(axes.index(role), roles.index(role)) for role in PLANE if role in roles]
        factors = {shape[axis] / own.shape[mask_axis] for axis, mask_axis in pairs}
        if len(factors) != 1 or not (factor := factors.pop()).is_integer():
            return {}
        return {axis: Match(mask_axis, np.arange(shape[axis]) // int(factor)) for axis, mask_axis in pairs}

    def misfit(self, name: str, shape: tuple[int, ...], axes: Sequence[str]) -> InputError:
        plane = [n for n, role in zip(shape, axes, strict=True) if role in PLANE]
        choices = " or ".join(dict.fromkeys([shape_text(shape), shape_text(plane)]))
        return InputError(
            f"For {name}, the mask {self.name} has shape {shape_text(self.stored.header.shape)}, "
            f"which does not fit the input. Give a mask of shape {choices}."
        )

    def hides(self, region: Region, alignment: Alignment) -> Array:
        """Return where `region` of the input is missing, in a shape that broadcasts to it."""
        matches, grow = alignment.matches, self.rule.grow
        wider, inner = list(region), [slice(None)] * len(region)
        for axis in alignment.plane:
            start, stop = region[axis].start, region[axis].stop
            wider[axis] = slice(max(start - grow, 0), min(stop + grow, len(matches[axis].positions)))
            inner[axis] = slice(start - wider[axis].start, stop - wider[axis].start)
        marked = gather(self._marks, whole(self.stored.header.shape), matches, tuple(wider))
        hidden = (marked[..., 0] if marked.shape[-1] == 1 else marked.any(-1)) == self.rule.marks_missing
        if grow:
            from scipy.ndimage import maximum_filter1d

            for axis in alignment.plane:
                hidden = maximum_filter1d(hidden, 2 * min(grow, hidden.shape[axis]) + 1, axis, mode="constant")
        return np.asarray(hidden[tuple(inner)])

    def _marks(self, region: Region) -> Array:
        rule = self.rule
        if not rule.coded:
            return np.abs(self._values(region)) > self.threshold
        # Codes are taken as stored, since products declare their fill, which is a code too, as nodata.
        with plain_errors(self.stored.files[0]):
            codes = np.asarray(self.stored.data[region])
        marked = np.isnan(self._values(region)) if rule.product else np.zeros(extent(region), bool)
        for value in rule.classes:
            marked |= codes == value
        if codes.dtype.kind == "f":
            codes = np.nan_to_num(self.stored.header.decode(codes))
            if (codes != codes.round()).any():
                raise InputError(
                    f"The mask {self.name} has fractions, so its codes were interpolated. "
                    "Resample it again by nearest neighbour."
                )
        if rule.bits:
            marked |= codes.astype(np.int64) & sum(1 << bit for bit in set(rule.bits)) != 0
        return marked

    def _values(self, region: Region) -> Array:
        with plain_errors(self.stored.files[0]):
            values = self.stored.header.decode(np.asarray(self.stored.data[region]))
            if self.stored.alpha is not None:
                np.copyto(values, np.nan, where=self.stored.alpha[region] == 0)
        return values

    def _pieces(self) -> list[Region]:
        shape = self.stored.header.shape
        return list(blocks(shape, self.stored.layout or range(len(shape)), self.stored.chunks))
