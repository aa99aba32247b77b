"""A decoding plugin for pydicom, which by itself cannot decode the lossless JPEG that many archives send."""

from typing import Any

import imagecodecs
from pydicom import uid
from pydicom.pixels import get_decoder

_LS = (uid.JPEGLSLossless, uid.JPEGLSNearLossless)
DECODER_DEPENDENCIES = dict.fromkeys(
    (uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGExtended12Bit, *_LS, uid.HTJ2K, uid.HTJ2KLossless), ("imagecodecs",)
)


def is_available(syntax: str) -> bool:
    return syntax in DECODER_DEPENDENCIES


def decode_frame(data: bytes, runner: Any) -> bytes:
    if runner.transfer_syntax in _LS:
        pixels = imagecodecs.jpegls_decode(data)
    elif runner.transfer_syntax in (uid.HTJ2K, uid.HTJ2KLossless):
        pixels = imagecodecs.jpeg2k_decode(data)
    else:  # pydicom converts the colours, so they are left as they are stored
        space = "RGB" if runner.samples_per_pixel == 3 else None
        pixels = imagecodecs.jpeg8_decode(data, colorspace=space, outcolorspace=space)
    runner.set_option("planar_configuration", 0)
    return pixels.astype(f"<u{runner.bits_allocated // 8}").tobytes()


def install() -> None:
    for syntax in DECODER_DEPENDENCIES:
        if not (decoder := get_decoder(syntax)).is_available or syntax == uid.JPEGExtended12Bit:
            decoder.add_plugin("imagecodecs", (__name__, decode_frame.__name__))
