"""Decode a video into the frames that a player shows: upright, in RGB, and each at its time."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import av
import numpy as np
from av.video.reformatter import ColorRange, Interpolation

from fctn_cli.arrays import Array
from fctn_cli.errors import InputError
from fctn_cli.files.access.failures import damaged
from fctn_cli.files.access.reading import Request, Stored
from fctn_cli.files.formats.pictures import common as pictures
from fctn_cli.files.formats.pictures.video.container import Timeline, opened, read_timeline

# Without these flags the conversion between YUV and RGB darkens a picture by a level on every pass.
EXACT = Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
MATRICES = {1: "ITU709", 4: "FCC", 5: "ITU601", 6: "ITU601", 7: "SMPTE240M", 9: "BT2020"}  # by their codes in H.273
UNSPECIFIED = 2  # H.273's code for a matrix that is not given
LUMA_LIMITS = (16 - 4, 235 + 4)  # the limited range at 8 bits, and room for a codec's ringing
CLIPPED_SHARE = 0.001  # of the luma; less than this beyond the limits is ringing too


def read(request: Request) -> Stored:
    name, timeline = request.path.name, read_timeline(request.path)
    pixels, details, clipped = _decode(request, timeline)
    if clipped > CLIPPED_SHARE and details["untagged_range"] and details["lossless"]:
        del pixels
        pixels, details, _ = _decode(request, timeline, ColorRange.JPEG)
        request.warnings.append(
            f"{name} does not state its range of levels, and {clipped:.1%} of its luma lies outside 16 to 235, "
            "so it is read as full range. If that is wrong, tag it with: ffmpeg -color_range tv"
        )
    elif clipped > CLIPPED_SHARE:
        request.warnings.append(
            f"{name} is of limited range, so the {clipped:.1%} of its luma outside 16 to 235 is clipped. "
            "If it is really of full range, tag it with: ffmpeg -color_range pc"
        )
    if details.pop("sound"):
        request.notes.append(f"The sound in {name} is not carried into the result.")
    if len(pixels) != len(timeline.present):
        request.warnings.append(
            f"{name} lists {len(timeline.present)} frames, and {len(pixels)} decode. They are taken as evenly spaced."
        )
        timeline = timeline._replace(rate=timeline.declared_rate, seconds=None)
    stored = pictures.stored_picture(request, "video", pixels, {"frame_rate": timeline.rate, "video": details}, True)
    if timeline.seconds is not None:
        stored.header = stored.header.with_axis(0, timeline.seconds, "s")
    if dropped := np.count_nonzero(~timeline.present):
        request.notes.append(f"{dropped} of the {len(pixels)} frames of {name} were dropped, and count as missing.")
        shown = np.ones(len(pixels), bool)
        shown[: len(timeline.present)] = timeline.present[: len(pixels)]
        plane = np.broadcast_to((shown * pictures.opaque(pixels.dtype))[:, None, None], pixels.shape[:3])
        stored = replace(stored, alpha=stored.alpha or pictures.Alpha(plane, 3 if pixels.ndim == 4 else None))
    return stored


def _decode(request: Request, timeline: Timeline, levels: int | None = None) -> tuple[Array, dict[str, Any], float]:
    """Return the frames, how they were stored, and the share of the luma that the limited range clipped.

    `levels` overrides the file's range. A dropped frame is all zeros.
    """
    path, slots = request.path, np.flatnonzero(timeline.present)
    with opened(path) as (container, stream):
        pixels, slot, clipped = None, -1, []
        for count, frame in enumerate(container.decode(stream)):
            if pixels is None:
                first, wanted, display = frame, _array_format(frame.format), _display_matrix(frame)
                details = _details(container, stream, frame, display, levels)
                _check_matrix(request, details)
            if (frame.width, frame.height) != (first.width, first.height):
                raise InputError(f"The frames of {path.name} are of unequal size. Cut it where the size changes.")
            if frame.is_corrupt:
                raise damaged(path, f"frame {count + 1} does not decode")
            clipped.append(0.0 if details["full_range"] else _beyond_limits(frame))
            # Chroma is repeated on reading and averaged on writing, so that a round trip does not blur it.
            converted = _unsited(frame).reformat(
                format=wanted,
                interpolation=EXACT | Interpolation.POINT,
                src_color_range=levels,
                dst_color_range=ColorRange.JPEG,
            )
            picture = _upright(converted.to_ndarray(), display)
            if pixels is None:
                request.check_fits((len(timeline.present), *picture.shape), picture.dtype)
                pixels = np.zeros((len(timeline.present), *picture.shape), picture.dtype)
            slot = slots[count] if count < len(slots) else slot + 1
            if slot == len(pixels):  # a packet may hold more than one frame
                pixels = np.concatenate([pixels, pixels[: 1 + slot // 8]])
            pixels[slot] = picture
    if pixels is None:
        raise damaged(path, "no frame decodes")
    end = len(timeline.present) if len(clipped) == len(slots) else slot + 1
    return pixels[:end], details, float(np.mean(clipped))


def _display_matrix(frame: Any) -> Array:
    """Return the M by which a player moves the pixel at (x, y) to (x, y)·M."""
    data = frame.side_data.get("DISPLAYMATRIX")
    return np.eye(2) if data is None else np.frombuffer(data, np.int32).reshape(3, 3)[:2, :2] / 65536


def _swaps_axes(display: Array) -> bool:
    return bool(abs(display[0, 1]) > abs(display[0, 0]))


def _upright(picture: Array, display: Array) -> Array:
    """Apply the nearest of the eight turns and mirrorings that move no pixel off the grid."""
    if _swaps_axes(display):
        picture, display = picture.swapaxes(0, 1), display[::-1]
    across, down = np.where(np.diag(display) < 0, -1, 1)
    return picture[::down, ::across]


def _check_matrix(request: Request, details: dict[str, Any]) -> None:
    if details["pixel_format"].startswith("yuv") and details["matrix"] not in (*MATRICES, 0, UNSPECIFIED, 3):
        raise InputError(
            f"{request.path.name} has a colour matrix that fctn cannot convert (H.273 code {details['matrix']}). "
            "Convert it to RGB or BT.2020 with ffmpeg's zscale filter."
        )


def _beyond_limits(frame: Any) -> float:
    """Return the share of a planar YUV frame's luma that lies outside the limited range."""
    if not frame.format.name.startswith("yuv"):
        return 0.0
    plane, spare_bits = frame.planes[0], frame.format.components[0].bits - 8
    dtype = "u1" if not spare_bits else ">u2" if frame.format.is_big_endian else "<u2"
    luma = np.frombuffer(plane, dtype).reshape(plane.height, -1)[:, : plane.width] >> spare_bits
    return np.count_nonzero((luma < LUMA_LIMITS[0]) | (luma > LUMA_LIMITS[1])) / luma.size


def _unsited(frame: Any) -> Any:
    """Return a copy without the chroma siting, by which FFmpeg would shift colours that writing cannot shift back."""
    if not frame.format.name.startswith("yuv"):
        return frame
    copy: Any = av.VideoFrame(frame.width, frame.height, frame.format.name)
    copy.colorspace, copy.color_range = frame.colorspace, frame.color_range
    for old, new in zip(frame.planes, copy.planes, strict=True):
        source, target = (np.frombuffer(plane, np.uint8).reshape(plane.height, -1) for plane in (old, new))
        width = min(source.shape[1], target.shape[1])  # the rows' padding differs
        target[:, :width] = source[:, :width]
    return copy


def _array_format(source: Any) -> str:
    deep = max(component.bits for component in source.components) > 8
    if source.name.startswith("gray"):
        return "gray16le" if deep else "gray"
    if any(component.is_alpha for component in source.components) and not source.has_palette:
        return "rgba64le" if deep else "rgba"
    return "rgb48le" if deep else "rgb24"


def _details(container: Any, stream: Any, frame: Any, display: Array, levels: int | None) -> dict[str, Any]:
    context = stream.codec_context
    return {
        "pixel_format": frame.format.name,
        "rgb": frame.format.is_rgb,
        "aspect": str(Fraction(stream.sample_aspect_ratio or 1) ** (-1 if _swaps_axes(display) else 1)),
        "matrix": int(frame.colorspace),
        "full_range": (levels or frame.color_range) == ColorRange.JPEG,
        "untagged_range": frame.color_range == ColorRange.UNSPECIFIED,
        "lossless": not context.codec.lossy,
        "primaries": int(context.color_primaries),
        "transfer": int(context.color_trc),
        "tags": {key: value for key, value in container.metadata.items() if key.lower() != "encoder"},
        "sound": bool(container.streams.audio),
    }
