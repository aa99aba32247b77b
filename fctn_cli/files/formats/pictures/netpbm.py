"""PGM and PPM, through imageio's OpenCV plugin, which unlike Pillow neither rescales samples nor drops bits."""

import re
from dataclasses import replace

import cv2
import imageio.v3 as imageio
import numpy as np

from fctn_cli.files.access.reading import Request, Stored, check_length
from fctn_cli.files.access.writing import Result, Target
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats.pictures import common as pictures
from fctn_cli.files.header import Header

_HEADER = re.compile(rb"P([2356])" + 3 * rb"(?:\s|#[^\n\r]*+)+(\d+)" + rb"\s")  # kind, width, height, greatest value
_HEADER_BYTES = 1 << 16  # room for comments


def read(request: Request) -> Stored:
    with request.path.open("rb") as file:
        if not (match := _HEADER.match(file.read(_HEADER_BYTES))):
            raise EOFError("its header is incomplete")
    kind, width, height, white = map(int, match.groups())
    shape, dtype, binary = (height, width, 3 if kind % 3 == 0 else 1), np.dtype("u1" if white < 256 else "u2"), kind > 3
    request.check_fits(shape, dtype)
    check_length(request.path, match.end() + int(np.prod(shape)) * (dtype.itemsize if binary else 1))
    pixels = imageio.imread(request.path, plugin="opencv", index=0, flags=cv2.IMREAD_UNCHANGED)
    if not binary and white < 255:  # these alone are stretched to 255, rounding down
        pixels = np.ceil(pixels.astype(float) * white / 255).astype(dtype)
    return pictures.stored_picture(request, "netpbm", pixels, {"white": white})


def adapt(header: Header, target: Target) -> Header:
    header = pictures.as_picture(header, target, "uint8 uint16")
    return replace(header, valid_range=(0, _white(header)))


def _white(header: Header) -> int:
    """Return the input's greatest value, such as 4095 from a 12-bit camera, if it needs as many bytes as the type."""
    limit = int(np.iinfo(header.dtype).max)
    white = int(header.metadata.get("white", limit))
    return white if limit >> 8 < white <= limit else limit


def write(result: Result) -> None:
    (pixels,) = pictures.frames_of(result)
    start = f"P{6 if pixels.ndim == 3 else 5}\n{pixels.shape[1]} {pixels.shape[0]}\n{_white(result.header)}\n"
    with atomic_path(result.path) as temporary:  # no library can be told the greatest value
        temporary.write_bytes(start.encode() + pixels.astype(pixels.dtype.newbyteorder(">")).tobytes())
