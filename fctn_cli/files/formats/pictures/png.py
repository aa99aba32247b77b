"""PNG, through libpng, which unlike Pillow keeps 16 bits of colour."""

import struct
import zlib
from collections.abc import Iterator

import imagecodecs

from fctn_cli.errors import InputError
from fctn_cli.files.access.attributes import from_base64, to_base64
from fctn_cli.files.access.reading import Request, Stored, silence
from fctn_cli.files.access.writing import Result, Target
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats.pictures import common as pictures
from fctn_cli.files.header import Header

silence("imagecodecs")

_AFTER_IHDR = 33
_CHANNELS = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}  # by colour type
# The chunks that stay true when the pixels change: colour space, resolution and text.
_CARRIED = (b"iCCP", b"sRGB", b"gAMA", b"cHRM", b"cICP", b"pHYs", b"oFFs", b"sCAL", b"eXIf", b"tEXt", b"zTXt", b"iTXt")


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    at, kind = 8, b""
    while kind != b"IEND":
        if at + 12 > len(data):
            raise EOFError("it ends before its last chunk")
        size, kind = struct.unpack_from(">I4s", data, at)
        yield kind, memoryview(data)[at + 8 : at + 8 + size]
        at += 12 + size


def read(request: Request) -> Stored:
    data = request.path.read_bytes()
    chunks = list(_chunks(data))
    if any(kind == b"acTL" and int.from_bytes(body[:4]) > 1 for kind, body in chunks):
        raise InputError(f"{request.path.name} is an animated PNG. Save it as a folder of frames, or as a video.")
    width, height, bits, colour_type = struct.unpack_from(">IIBB", chunks[0][1])
    request.check_fits((height, width, _CHANNELS[colour_type]), "uint16" if bits == 16 else "uint8")
    carried = [[kind.decode(), to_base64(bytes(body))] for kind, body in chunks if kind in _CARRIED]
    return pictures.stored_picture(request, "png", imagecodecs.png_decode(data), {"png_chunks": carried})


def adapt(header: Header, target: Target) -> Header:
    return pictures.as_picture(header, target, "uint8 uint16", transparency=True, side=1_000_000)


def write(result: Result) -> None:
    (pixels,) = pictures.frames_of(result, transparency=True)
    data = bytes(imagecodecs.png_encode(pixels))
    with atomic_path(result.path) as temporary, temporary.open("wb") as file:
        file.write(data[:_AFTER_IHDR])
        for kind, body in result.header.metadata.get("png_chunks", []):
            chunk = kind.encode() + from_base64(body)
            file.write(struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)))
        file.write(data[_AFTER_IHDR:])
