"""--mosaic: a raw frame, in which each pixel has one band, as a cube of all bands with the others missing."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Grid, Region, spelled_out
from fctn_cli.errors import InputError
from fctn_cli.files.access.reading import Stored, shape_text
from fctn_cli.files.access.regions import inverse, permuted
from fctn_cli.files.cropping import plain
from fctn_cli.files.header import Header
from fctn_cli.files.opening import OpenCube
from fctn_cli.files.registry import format_of_input
from fctn_cli.files.stacks.layout import recalled, remembered

WIDEST_PATTERN = 8
PROBED = 64  # pixels along each side, in which a picture's three colours are compared


@dataclass(frozen=True)
class Pattern:
    """For each pixel of the square that repeats, the position of its band. Letters give the bands `names`."""

    bands: Array
    names: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str) -> "Pattern":
        """RGGB and the like list the filters row by row. 4x4 has sixteen bands, which are numbered in that way."""
        word = re.sub(r"[\s,/]", "", text).upper()
        size = re.fullmatch(r"(\d)[X×]\1", word)
        period = int(size[1]) if size else math.isqrt(len(word))
        if 2 <= period <= WIDEST_PATTERN and size:
            return cls(np.arange(period**2).reshape(period, period))
        if 2 <= period <= WIDEST_PATTERN and period**2 == len(word) and word.isalpha() and len(set(word)) > 1:
            names = tuple(letter for letter in dict.fromkeys("RGB" + word) if letter in word)
            return cls(np.reshape([names.index(letter) for letter in word], (period, period)), names)
        raise InputError(
            f"--mosaic is {text}, but should be a square's filters row by row, such as RGGB, "
            f"or a size from 2x2 to {WIDEST_PATTERN}x{WIDEST_PATTERN} in which each pixel has a band of its own."
        )


class Bands:
    """The grid rows × columns × bands × the rest of a `raw` one, whose third axis may be of equal `colours`."""

    def __init__(self, raw: Grid, pattern: Array, colours: bool) -> None:
        self._raw, self._pattern, self._colours, self.dtype = raw, pattern, colours, raw.dtype
        self.shape = (*raw.shape[:2], int(pattern.max()) + 1, *raw.shape[2 + colours :])

    def __getitem__(self, region: Region, /) -> Array:
        rows, columns, bands, *rest = spelled_out(region, self.shape)
        if self._colours:
            raw = self._raw[(rows, columns, slice(0, 1), *rest)]
        else:
            raw = self._raw[(rows, columns, *rest)][:, :, None]
        down, across, wanted = np.ogrid[rows, columns, bands]
        seen = self._pattern[down % len(self._pattern), across % len(self._pattern)] == wanted
        return np.where(seen.reshape(*seen.shape, *[1] * len(rest)), raw, np.nan)


def as_bands(raw: Grid, header: Header, text: str, name: str) -> tuple[Grid, Header]:
    """Return the canonical values and the header of the bands, given those of the input `name`."""
    pattern, colours = Pattern.parse(text), "colour" in header.axes
    if min(raw.shape[:2]) < 4 * len(pattern.bands):
        raise InputError(f"{name} has {shape_text(raw.shape[:2])} pixels, too few for --mosaic {text}. Check --axes.")
    # Video codecs and some cameras store a grey frame as three equal colours. A guess may take frames for bands.
    middle = [slice(n // 2, n // 2 + (PROBED if axis < 2 else 1)) for axis, n in enumerate(raw.shape)]
    in_colour = colours and (np.ptp(raw[(*middle[:2], slice(None), *middle[3:])], 2) > 0).any()
    if in_colour or ("band" in header.axes and len(raw.shape) > 3):
        raise InputError(f"{name} has colours or bands already, so it is no raw mosaic. Check --mosaic and --axes.")
    new = _with_bands(header, pattern)
    if "members" in header.metadata.get("frames", ()):
        members = []
        for file, (own, place) in zip(header.metadata["frames"]["names"], recalled(header), strict=True):
            axes = place.axes if "colour" in own.axes else [*place.axes, len(own.shape)]
            members.append((file, _with_bands(own, pattern), replace(place, axes=axes)))
        new = replace(new, format="frames").with_metadata(frames=remembered(new, members, False))
    return Bands(raw, pattern.bands, colours), new


def opened_as_bands(cube: OpenCube, text: str) -> OpenCube:
    values, header = as_bands(cube.values, cube.header, text, cube.name)
    if format_of_input(cube.files[0]).lossy and not cube.header.metadata.get("video", {}).get("lossless"):
        cube.warnings.append(f"{cube.name} may be compressed with loss, which mixes the bands of a mosaic.")
    stored = Stored(header, _AsStored(values, header), cube.stored.files, cube.stored.resident_bytes)
    return replace(cube, values=values, axes=header.labelled_axes, header=header, stored=stored, as_read=header)


@dataclass
class _AsStored:
    values: Grid
    header: Header

    def __getitem__(self, region: Region, /) -> Array:
        order = self.header.order
        return self.header.encode(self.values[permuted(region, order)]).transpose(inverse(order))


def _with_bands(header: Header, pattern: Pattern) -> Header:
    """The bands take the place of an axis of colours, or else come last."""
    axis = header.axes.index("colour") if "colour" in header.axes else len(header.shape)
    is_rgb = pattern.names == tuple("RGB")

    def put(items: tuple[Any, ...], item: Any) -> tuple[Any, ...]:
        return (*items[:axis], item, *items[axis + 1 :])

    return replace(
        plain(header),
        shape=put(header.shape, int(pattern.bands.max()) + 1),
        axes=put(tuple("time" if role == "band" else role for role in header.axes), "colour" if is_rgb else "band"),
        coordinates=put(header.coordinates, None),
        coordinate_units=put(header.coordinate_units, None),
    ).with_metadata(band_names=None if is_rgb else list(pattern.names), wavelengths=None)
