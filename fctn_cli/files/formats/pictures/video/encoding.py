"""Encode frames as a video with the input's timing and colour tags, losslessly wherever players allow."""

import io
import math
import struct
from collections.abc import Iterable
from fractions import Fraction
from typing import IO, Any

import av
import numpy as np
from av.video.reformatter import ColorRange, Interpolation

from fctn_cli.arrays import Array
from fctn_cli.files.access.writing import Result, Target
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats.pictures import common as pictures
from fctn_cli.files.formats.pictures.video.container import DEFAULT_FRAME_RATE
from fctn_cli.files.formats.pictures.video.decoding import EXACT, MATRICES, UNSPECIFIED
from fctn_cli.files.header import Header

H264_CRF = "2"  # a larger file, so that encoding loses less than a restoration does
CLOCK = Fraction(1, 90_000)  # seconds; MPEG's own tick, for frames at uneven times
_MUXERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".avi": "avi", ".y4m": "yuv4mpegpipe"}
_FASTEST = {"matroska": 30_000, "avi": 1_000_000}  # the most that FFmpeg reads back, and that a header can say
_BT601 = 6


def adapt(header: Header, target: Target) -> Header:
    muxer = _MUXERS[target.path.suffix.lower()]
    deep_is_possible = muxer not in ("mp4", "mov") or header.format == "video"  # H.264 keeps only the top 10 bits
    header = pictures.as_picture(
        header, target, "uint8 uint16" if deep_is_possible else "uint8", moving=True, side=16_384
    )
    header = header.with_metadata(muxer=muxer)
    if _rate(header) > _FASTEST.get(muxer, math.inf):
        raise target.cannot_hold(f"more than {_FASTEST[muxer]:,} frames a second", ".mp4 or .h5")
    # A short trial, so that whatever FFmpeg objects to is found before the work and not after it.
    sides = [min(n, 16 + n % 2) for n in _frame_shape(header)]
    try:
        _encode(io.BytesIO(), header, np.zeros((min(3, _count(header)), *sides), header.dtype))
    except (av.FFmpegError, ArithmeticError) as error:
        what = f"frames like these at {header.metadata.get('frame_rate', DEFAULT_FRAME_RATE):g} a second"
        raise target.cannot_hold(what, "another kind of video or .h5") from error
    return header


def write(result: Result) -> None:
    with atomic_path(result.path) as temporary:
        _encode(str(temporary), result.header, pictures.frames_of(result))
        if _needs_restamping(result.header):
            with temporary.open("r+b") as file:
                _restamp_avi(file, _rate(result.header))


def _frame_shape(header: Header) -> tuple[int, ...]:
    return header.shape[-3:] if pictures.is_coloured(header) else header.shape[-2:]


def _count(header: Header) -> int:
    return header.shape[0] if len(header.shape) > len(_frame_shape(header)) else 1


def _rate(header: Header) -> Fraction:
    return Fraction(header.metadata.get("frame_rate", DEFAULT_FRAME_RATE)).limit_denominator(1 << 20)


def _seconds(header: Header) -> Array | None:
    """Return the times of a video whose rate varies, if the container has a time for each frame."""
    axis = header.axis(0)
    timed = header.metadata["muxer"] in ("mp4", "mov", "matroska") and "video" in header.metadata
    return np.array(axis.coordinates) if timed and axis.coordinates and axis.units == "s" else None


def _matrix(source: dict[str, Any], muxer: str) -> int:
    """Return the H.273 code of the matrix for YUV: the input's, or for an RGB input that of its primaries."""
    if muxer == "yuv4mpegpipe":  # it has no tag, and an untagged file is read as BT.601
        return _BT601
    if source.get("matrix") in (*MATRICES, UNSPECIFIED) and not source["rgb"]:
        return int(source["matrix"])
    return int(source["primaries"]) if source.get("primaries") in MATRICES else _BT601


def _encode(file: str | IO[bytes], header: Header, frames: Iterable[Array]) -> None:
    muxer, source = header.metadata["muxer"], header.metadata.get("video", {})
    coloured, deep, seconds = pictures.is_coloured(header), header.dtype == np.uint16, _seconds(header)
    even = not any(n % 2 for n in _frame_shape(header)[:2])
    codec, pixel_format, options = _encoding(muxer, source, coloured, deep, even=even)
    yuv, matrix = pixel_format.startswith("yuv"), _matrix(source, muxer)
    levels = ColorRange.JPEG if not yuv or source.get("full_range") else ColorRange.MPEG
    conversion: dict[str, Any] = {"format": pixel_format, "src_color_range": ColorRange.JPEG, "dst_color_range": levels}
    if yuv:
        conversion["dst_colorspace"] = MATRICES.get(matrix, "ITU601")
    given = ("rgb48le" if deep else "rgb24") if coloured else ("gray16le" if deep else "gray")
    rate = Fraction(DEFAULT_FRAME_RATE) if _needs_restamping(header) else _rate(header)
    tick = 1 / rate if seconds is None else CLOCK
    with av.open(file, "w", muxer, container_options={"strict": "unofficial"}) as container:
        container.metadata.update(source.get("tags", {}))
        stream: Any = container.add_stream(codec, rate, options)
        context = stream.codec_context
        context.pix_fmt, context.time_base = pixel_format, tick
        context.sample_aspect_ratio, context.color_range = Fraction(source.get("aspect", 1)), levels
        if yuv:
            context.colorspace = matrix
        if source:
            context.color_primaries, context.color_trc = source["primaries"], source["transfer"]
        for index, pixels in enumerate(frames):
            if index == 0:
                context.height, context.width = pixels.shape[:2]
            frame = av.VideoFrame.from_ndarray(pixels, given)
            frame = frame.reformat(interpolation=EXACT | Interpolation.AREA, **conversion)
            frame.pts, frame.time_base = index if seconds is None else round(seconds[index] / float(tick)), tick
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def _needs_restamping(header: Header) -> bool:
    return header.metadata["muxer"] == "avi" and _rate(header) > 1000  # FFmpeg's muxer stops there, and AVI does not


def _restamp_avi(file: IO[bytes], rate: Fraction) -> None:
    """Set the rate in an AVI's main header, as microseconds, and in its stream header, as a fraction."""
    file.seek(0)
    start, rate = file.read(256), rate.limit_denominator(1001)
    file.seek(start.index(b"avih") + 8)
    file.write(struct.pack("<I", round(1_000_000 / rate)))
    file.seek(start.index(b"strh") + 28)
    file.write(struct.pack("<II", rate.denominator, rate.numerator))


def _encoding(
    muxer: str, source: dict[str, Any], coloured: bool, deep: bool, *, even: bool
) -> tuple[str, str, dict[str, str]]:
    """Return the codec, pixel format and options: lossless wherever the container's players allow."""
    grey = "gray16le" if deep else "gray"
    if muxer in ("matroska", "avi"):
        return "ffv1", ("gbrp16le" if deep else "bgr0") if coloured else grey, {}
    chroma = next((name for name in ("420", "422") if name in source.get("pixel_format", "")), "444")
    if muxer == "yuv4mpegpipe":
        bits = source.get("pixel_format", "")[-4:] if source.get("pixel_format", "").endswith(("10le", "12le")) else ""
        return "wrapped_avframe", f"yuv{chroma}p{(bits or '16le') * deep}" if coloured else grey, {}
    if coloured and source.get("rgb") and not deep:
        return "libx264rgb", "rgb24", {"qp": "0"}
    if not coloured:
        return "libx264", "gray10le" if deep else "gray", {"qp": "0"}
    # 4:2:0 is what every player plays, but it needs even sides.
    chroma = "444" if not even else chroma if source else "420"
    return "libx264", f"yuv{chroma}p{'10le' * deep}", {"crf": H264_CRF, "preset": "fast"}
