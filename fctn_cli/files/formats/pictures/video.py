"""Video, through FFmpeg's libraries, as time × rows × columns × RGB, or as grey frames."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import Interpolation

from fctn_cli.errors import InputError
from fctn_cli.files.access import signatures
from fctn_cli.files.access.reading import Request, Stored, check_length, damaged
from fctn_cli.files.access.writing import Result, Target
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats.pictures import common as pictures
from fctn_cli.files.header import Header

DEFAULT_FRAME_RATE = 25
H264_CRF = "2"  # a larger file, so that encoding loses less than a restoration does
_MUXERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".avi": "avi", ".y4m": "yuv4mpegpipe"}
_BT709, _BT601, _LIMITED, _FULL = 1, 6, 1, 2  # FFmpeg's codes for colour matrices and ranges
# Without these flags the conversion between YUV and RGB darkens a picture by a level on every pass.
_EXACT = Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
# Chroma is repeated on reading and averaged on writing, so that a round trip does not blur it.
_READING, _WRITING = _EXACT | Interpolation.POINT, _EXACT | Interpolation.AREA


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """Open with a named demuxer and no protocols, so that no playlist or reference is ever followed."""
    with path.open("rb") as file:
        demuxer = signatures.video_container(file.read(signatures.LENGTH))
        file.seek(0)
        options = {"protocol_whitelist": "none"}
        with av.open(file, "r", demuxer, container_options=options, metadata_errors="replace") as container:
            if not container.streams.video:
                raise InputError(f"{path.name} has no video stream. Check that it is the file you meant.")
            yield container, container.streams.best("video")


def read(request: Request) -> Stored:
    path = request.path
    check_length(path, _declared_length(path))
    with _opened(path) as (container, stream):
        ends = [(packet.pos or 0) + packet.size for packet in container.demux(stream) if packet.size]
        if not ends or (container.format.name == "yuv4mpegpipe" and ends[-1] < path.stat().st_size):
            raise damaged(path, "it ends within a frame")
    with _opened(path) as (container, stream):
        pixels, count = None, 0
        for frame in container.decode(stream):
            if pixels is None:
                first, wanted = frame, _array_format(frame.format)
            if (frame.width, frame.height) != (first.width, first.height):
                raise InputError(f"The frames of {path.name} are of unequal size. Cut it where the size changes.")
            if frame.is_corrupt:
                raise damaged(path, f"frame {count + 1} does not decode")
            converted = _unsited(frame).reformat(format=wanted, interpolation=_READING, dst_color_range=_FULL)
            picture = np.rot90(converted.to_ndarray(), round(first.rotation / 90))
            if pixels is None:
                request.check_fits((len(ends), *picture.shape), picture.dtype)
                pixels = np.empty((len(ends), *picture.shape), picture.dtype)
            if count == len(pixels):  # a packet may hold more than one frame
                pixels = np.concatenate([pixels, pixels[: 1 + count // 8]])
            pixels[count], count = picture, count + 1
        if pixels is None:
            raise damaged(path, "no frame decodes")
        if container.streams.audio:
            request.notes.append(f"The sound in {path.name} is not carried into the result.")
        return pictures.stored_picture(request, "video", pixels[:count], _metadata(container, stream, first), True)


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


def _metadata(container: Any, stream: Any, frame: Any) -> dict[str, Any]:
    rate = stream.average_rate or stream.guessed_rate or DEFAULT_FRAME_RATE
    aspect = Fraction(stream.sample_aspect_ratio or 1) ** (-1 if round(frame.rotation / 90) % 2 else 1)
    return {
        "frame_rate": float(rate),
        "video": {
            "pixel_format": frame.format.name,
            "rgb": frame.format.is_rgb,
            "aspect": str(aspect),
            "matrix": int(frame.colorspace),
            "full_range": frame.color_range == _FULL,
            "primaries": int(stream.codec_context.color_primaries),
            "transfer": int(stream.codec_context.color_trc),
            "tags": {key: value for key, value in container.metadata.items() if key.lower() != "encoder"},
        },
    }


def _declared_length(path: Path) -> int:
    """Return the length that the container's outermost blocks add up to. FFmpeg plays a cut file without a word."""
    size, at = path.stat().st_size, 0
    with path.open("rb") as file:
        kind = signatures.video_container(file.read(signatures.LENGTH))
        while at + 16 <= size:
            file.seek(at)
            block = file.read(16)
            if kind == "avi" and block.startswith(b"RIFF") and block[4:8] != b"\xff" * 4:
                length = 8 + int.from_bytes(block[4:8], "little")
            elif kind == "mov" and block[4:8].isalnum():
                short, long = struct.unpack(">I4xQ", block)
                length = long if short == 1 else short
            elif kind == "matroska" and block[:4] in (b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"):
                width = 9 - block[4].bit_length()
                unknown = (1 << 7 * width) - 1  # a live recording does not know its length
                body = int.from_bytes(block[4 : 4 + width]) & unknown
                length = 0 if body == unknown else 4 + width + body
            else:
                break
            if length < 8:
                break
            at += length
    return at


def adapt(header: Header, target: Target) -> Header:
    h264 = _MUXERS[target.path.suffix.lower()] in ("mp4", "mov")
    deep_is_possible = not h264 or header.format == "video"  # H.264 keeps only the top 10 bits
    dtypes = "uint8 uint16" if deep_is_possible else "uint8"
    return pictures.as_picture(header, target, dtypes, moving=True, side=16_384)


def write(result: Result) -> None:
    header, coloured = result.header, pictures.is_coloured(result.header)
    muxer, source = _MUXERS[result.path.suffix.lower()], header.metadata.get("video", {})
    height, width = header.shape[-3:-1] if coloured else header.shape[-2:]
    deep = header.dtype == np.uint16
    codec, pixel_format, options = _encoding(muxer, source, coloured, deep, even=not (height % 2 or width % 2))
    rate = Fraction(header.metadata.get("frame_rate", DEFAULT_FRAME_RATE)).limit_denominator(10_000)
    yuv = pixel_format.startswith("yuv")
    matrix = _BT709 if source.get("matrix") == _BT709 and muxer != "yuv4mpegpipe" else _BT601
    levels = _FULL if not yuv or source.get("full_range") else _LIMITED
    conversion: dict[str, Any] = {"format": pixel_format, "src_color_range": _FULL, "dst_color_range": levels}
    if yuv:
        conversion["dst_colorspace"] = "ITU709" if matrix == _BT709 else "ITU601"
    given = ("rgb48le" if deep else "rgb24") if coloured else ("gray16le" if deep else "gray")
    with (
        atomic_path(result.path) as temporary,
        av.open(str(temporary), "w", muxer, container_options={"strict": "unofficial"}) as container,
    ):
        container.metadata.update(source.get("tags", {}))
        stream: Any = container.add_stream(codec, rate, options)
        stream.width, stream.height, stream.pix_fmt = width, height, pixel_format
        context = stream.codec_context
        context.sample_aspect_ratio, context.color_range = Fraction(source.get("aspect", 1)), levels
        if yuv:
            context.colorspace = matrix
        if source:
            context.color_primaries, context.color_trc = source["primaries"], source["transfer"]
        for index, pixels in enumerate(pictures.frames_of(result)):
            frame = av.VideoFrame.from_ndarray(pixels, given).reformat(interpolation=_WRITING, **conversion)
            frame.pts, frame.time_base = index, 1 / rate
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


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
