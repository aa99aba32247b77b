"""A decoding plugin for pydicom, which by itself cannot decode the lossless JPEG that many archives send."""

from typing import Any

import imagecodecs
from pydicom import uid
from pydicom.pixels import get_decoder

_JPEG = (uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGExtended12Bit)
DECODER_DEPENDENCIES = dict.fromkeys(
    (*_JPEG, *uid.JPEGLSTransferSyntaxes, uid.JPEG2000, uid.JPEG2000Lossless, uid.HTJ2K, uid.HTJ2KLossless),
    ("imagecodecs",),
)


def is_available(syntax: str) -> bool:
    return syntax in DECODER_DEPENDENCIES


def decode_frame(data: bytes, runner: Any) -> bytes:
    if runner.transfer_syntax in uid.JPEGLSTransferSyntaxes:
        pixels = imagecodecs.jpegls_decode(data)
    elif runner.transfer_syntax not in _JPEG:
        pixels = imagecodecs.jpeg2k_decode(data)
    else:  # pydicom converts the colours, so they are left as they are stored
        space = "RGB" if runner.samples_per_pixel == 3 else None
        pixels = imagecodecs.jpeg8_decode(data, colorspace=space, outcolorspace=space)
    runner.set_option("planar_configuration", 0)
    return pixels.astype(f"<u{runner.bits_allocated // 8}").tobytes()


def install() -> None:
    """Add the plugin after pydicom's own, which are tried first."""
    for decoder in map(get_decoder, DECODER_DEPENDENCIES):
        if "imagecodecs" not in decoder.available_plugins:
            decoder.add_plugin("imagecodecs", (__name__, decode_frame.__name__))
