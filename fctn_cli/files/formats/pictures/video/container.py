"""What a video's container says without any decoding: whether it is whole, and when each frame is shown."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.errors import InputError
from fctn_cli.files.access import signatures
from fctn_cli.files.access.failures import damaged
from fctn_cli.files.access.reading import check_length

DEFAULT_FRAME_RATE = 25
JITTER = 0.1  # the share of a frame by which a camera's clock may stray from a constant rate


class Timeline(NamedTuple):
    """When the frames are shown."""

    rate: float  # frames in a second, on average
    declared_rate: float  # for a file whose packets prove not to be one frame each
    present: Array  # for each frame, whether the file has a picture for it
    seconds: Array | None = None  # each frame's time, if the rate varies


@contextmanager
def opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """Open with a named demuxer and no protocols, so that no playlist or reference is ever followed."""
    with path.open("rb") as file:
        demuxer = signatures.video_container(file.read(signatures.LENGTH))
        file.seek(0)
        options = {"protocol_whitelist": "none"}
        with av.open(file, "r", demuxer, container_options=options, metadata_errors="replace") as container:
            if not container.streams.video:
                raise InputError(f"{path.name} has no video stream. Check that it is the file you meant.")
            yield container, container.streams.best("video")


def read_timeline(path: Path) -> Timeline:
    """Scan the packets, and refuse a file that was cut."""
    check_length(path, _declared_length(path))
    with opened(path) as (container, stream):
        avi = container.format.name == "avi"  # it stores no times, only a chunk for each tick
        packets = [
            ((packet.pos or 0) + packet.size, packet.dts if avi else packet.pts)
            for packet in container.demux(stream)
            if packet.size and not packet.is_discard
        ]
        if not packets or (container.format.name == "yuv4mpegpipe" and packets[-1][0] < path.stat().st_size):
            raise damaged(path, "it ends within a frame")
        ticks = np.sort([tick for _, tick in packets if tick is not None])
        declared = float(stream.average_rate or stream.guessed_rate or DEFAULT_FRAME_RATE)
        steady = Timeline(declared, declared, np.ones(len(packets), bool))
        if len(ticks) < max(2, len(packets)) or ticks[0] == ticks[-1]:
            return steady
        tick = float(stream.time_base)
        if avi and np.diff(ticks).min() == 1:
            slots = ticks - (stream.start_time or 0)
            count = max(stream.frames, slots[-1] + 1)
            if count <= 2 * len(slots):  # with more empty chunks than pictures, they only hold a picture on screen
                return Timeline(1 / tick, declared, np.isin(np.arange(count), slots))
        seconds = (ticks - ticks[0]) * tick
        mean = (len(ticks) - 1) / float(seconds[-1])
        for rate in (declared, mean):
            rounding = 0 if avi else tick
            if np.abs(seconds - np.arange(len(ticks)) / rate).max() <= rounding + JITTER / rate:
                return steady._replace(rate=rate)
        return Timeline(mean, declared, steady.present, seconds if np.diff(ticks).all() else None)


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
