"""What pictures, animations and video have in common: colour, transparency and few stored types."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fctn_cli.arrays import Array, Region
from fctn_cli.files.access.reading import Request, Stored, shape_text
from fctn_cli.files.access.regions import Sliceable, whole
from fctn_cli.files.access.writing import Result, Target, stack_axes
from fctn_cli.files.header import Header
from fctn_cli.files.metadata import Metadata


class Alpha:
    """One opacity for each pixel, asked for by regions of the colours. `plane` has no channel axis."""

    def __init__(self, plane: Sliceable, channel_axis: int | None) -> None:
        self.plane, self.channel_axis = plane, channel_axis

    def __getitem__(self, region: Region, /) -> Array:
        if (axis := self.channel_axis) is None:
            return self.plane[region]
        return np.expand_dims(self.plane[(*region[:axis], *region[axis + 1 :])], axis)


def stored_picture(request: Request, name: str, pixels: Array, metadata: Metadata, moving: bool = False) -> Stored:
    """Wrap [time ×] rows × columns [× channels], where a second or fourth channel is alpha."""
    plane = ("time", "row", "column") if moving else ("row", "column")
    channels = pixels.shape[-1] if pixels.ndim > len(plane) else 0
    colours = pixels[..., :3] if channels > 2 else pixels[..., 0] if channels else pixels
    alpha = Alpha(pixels[..., -1], len(plane) if channels == 4 else None) if channels in (2, 4) else None
    axes = (*plane, "colour")[: colours.ndim]
    header = Header(name, colours.shape, axes, pixels.dtype, metadata=metadata).with_metadata(alpha=bool(alpha) or None)
    return Stored(header, colours, [request.path], pixels.nbytes, alpha)


def as_picture(
    header: Header,
    target: Target,
    dtypes: str,
    *,
    moving: bool = False,
    transparency: bool = False,
    side: int = 1 << 31,
) -> Header:
    """Fit a header to [time ×] rows × columns [× 3 colours] of unsigned integers, or refuse it."""
    names = dtypes.split()
    if header.packed or header.dtype.name not in (*names, "bool"):
        kind = "packed" if header.packed else header.dtype.name
        raise target.cannot_hold(f"{kind} values, only {' or '.join(names)}")
    if target.has_missing and not transparency:
        raise target.cannot_hold("missing values")
    dtype = np.dtype(names[0]) if header.dtype == bool else header.dtype
    header = replace(header, dtype=dtype, dataset=None, units=None, fill=None)
    if header.format == target.format:
        return header
    stack = stack_axes(header)
    colour = [item for item in stack if item[1] == 3 and not (moving and item[0] == "time")][:1]
    time = stack.copy()
    if colour:
        time.remove(colour[0])
    if len(time) > moving:
        holds = "a sequence of grey or RGB frames" if moving else "one grey or RGB picture"
        raise target.cannot_hold(f"{shape_text(header.shape)} values, only {holds}")
    if max(header.canonical_shape[:2]) > side:
        raise target.cannot_hold(f"more than {side:,} rows or columns")
    axes = [*time, ("row", header.canonical_shape[0]), ("column", header.canonical_shape[1]), *colour]
    roles = [role for role, _ in axes]
    if time and colour:  # roles that keep the two in the canonical order that they had
        roles[0], roles[-1] = ("time", "colour") if stack[0] == colour[0] else ("band", "other")
    return replace(header, shape=tuple(n for _, n in axes), axes=tuple(roles))


def is_coloured(header: Header) -> bool:
    """Whether an adapted header's last axis is RGB, not the columns of a grey picture or sequence."""
    return len(header.shape) == 4 or (len(header.shape) == 3 and header.shape[2] == 3 and header.axes[2] != "column")


def opaque(dtype: Any) -> int:
    return 255 if np.dtype(dtype).kind == "f" else int(np.iinfo(dtype).max)  # 255 is what GDAL gives float bands


def opacity(result: Result, region: Region, missing: Array | None, dtype: Any) -> Array:
    """Return alpha for `region` of the result's pixels: 0 where `missing`, and opaque where a gap was filled.

    `region` has no channel axis, and `missing` may have one last. Partial transparency is taken from the input.
    """
    own = result.header.metadata.get("opaque") if np.dtype(dtype).kind != "u" else None
    alpha = np.full([part.stop - part.start for part in region], own or opaque(dtype), dtype)
    source = result.source
    if source is not None and isinstance(source.alpha, Alpha) and source.header.shape == result.header.shape:
        old = source.alpha.plane[region]
        if old.dtype == alpha.dtype:
            np.copyto(alpha, old, where=old != 0)
    if missing is not None:
        alpha[missing.reshape(*alpha.shape, -1).any(-1)] = 0
    return alpha


def frames_of(result: Result, *, transparency: bool = False) -> Iterator[Array]:
    """Yield each frame of an adapted result, with alpha as a last channel if there is any and the format has it."""
    header, coloured = result.header, is_coloured(result.header)
    leading = len(header.shape) - 2 - coloured
    with_alpha = transparency and (result.has_missing or header.metadata.get("alpha"))
    for index, (frame, missing) in enumerate(result.frames(leading)):
        if with_alpha:
            region = (*(slice(index, index + 1),) * leading, *whole(frame.shape[:2]))
            frame = np.dstack([frame, opacity(result, region, missing, frame.dtype).reshape(frame.shape[:2])])
        yield frame
