"""WebP, TGA, PCX and other pictures, through imageio's Pillow plugin. Of these, WebP is written, losslessly."""

from typing import Any

import imageio.v3 as imageio
import numpy as np

from fctn_cli.files.access.attributes import from_base64, to_base64
from fctn_cli.files.access.reading import Request, Stored, check_length
from fctn_cli.files.access.writing import Result, Target
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats.pictures import common as pictures
from fctn_cli.files.header import Header
from fctn_cli.files.metadata import stated

_KEPT_MODES = ("L", "LA", "RGB", "RGBA", "I", "F")  # the others are palettes, inks and single bits


def read(request: Request) -> Stored:
    with request.path.open("rb") as file:
        start = file.read(12)
        if webp := start[8:] == b"WEBP":
            check_length(request.path, 8 + int.from_bytes(start[4:8], "little"))
        file.seek(0)
        picture: Any  # imageio types it as any plugin, without the options of Pillow's
        with imageio.imopen(file, "r", plugin="pillow") as picture:
            info, index = picture.metadata(index=0, exclude_applied=False), ... if webp else 0
            described = picture.properties(index=index)
            request.check_fits((*described.shape[: 2 + webp], 4), described.dtype)
            mode = info["mode"] if info["mode"] in _KEPT_MODES else "L" if info["mode"] == "1" else "RGBA"
            pixels = picture.read(index=index, mode=mode, rotate=True)
    if mode == "RGBA" and (pixels[..., 3] == 255).all():
        pixels = np.ascontiguousarray(pixels[..., :3])
    moving = webp and len(pixels) > 1
    metadata = stated(
        icc_profile=to_base64(info.get("icc_profile") or b""),
        frame_rate=1000 / info["duration"] if moving and info.get("duration") else None,
    )
    still = pixels[0] if webp and not moving else pixels
    return pictures.stored_picture(request, "webp" if webp else "picture", still, metadata, moving)


def adapt(header: Header, target: Target) -> Header:
    if header.axes[0] == "time" and header.format == "webp":  # the encoder would merge frames that are equal
        raise target.cannot_hold("an animation", ".mkv or .frames")
    return pictures.as_picture(header, target, "uint8", transparency=True, side=16_383)


def write(result: Result) -> None:
    (pixels,) = pictures.frames_of(result, transparency=True)
    profile = from_base64(result.header.metadata.get("icc_profile", ""))
    data = imageio.imwrite("<bytes>", pixels, plugin="pillow", extension=".webp", lossless=True, icc_profile=profile)
    with atomic_path(result.path) as temporary:
        temporary.write_bytes(data)
