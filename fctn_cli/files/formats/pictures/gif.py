"""GIF, as the RGB frames that a viewer shows."""

from typing import Any

import numpy as np
from PIL import GifImagePlugin, Image

from fctn_cli.arrays import Array
from fctn_cli.files.access.reading import Request, Stored
from fctn_cli.files.access.writing import Result, Target
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats.pictures import common as pictures
from fctn_cli.files.header import Header
from fctn_cli.files.metadata import stated

DEFAULT_FRAME_RATE = 10
_TRAILER = b";"
_CLEAR = 2  # the disposal method that keeps a frame from showing through the next one's gaps


def read(request: Request) -> Stored:
    if not request.path.read_bytes().rstrip(b"\0\r\n").endswith(_TRAILER):  # Pillow would return the frames so far
        raise EOFError("it ends before its last frame")
    with GifImagePlugin.GifImageFile(request.path) as image:
        shape = (image.n_frames, image.height, image.width, 4)
        request.check_fits(shape, np.uint8)
        pixels, durations, loop = np.empty(shape, np.uint8), [], image.info.get("loop")
        for index in range(len(pixels)):
            image.seek(index)
            pixels[index] = np.asarray(image.convert("RGBA"))
            durations.append(image.info.get("duration", 0))
    if pixels[..., 3].all():
        pixels = np.ascontiguousarray(pixels[..., :3])
    moving = len(pixels) > 1
    metadata = stated(
        frame_rate=1000 * len(durations) / sum(durations) if moving and any(durations) else None,
        gif={"durations": durations, "loop": loop},
    )
    return pictures.stored_picture(request, "gif", pixels if moving else pixels[0], metadata, moving)


def adapt(header: Header, target: Target) -> Header:
    return pictures.as_picture(header, target, "uint8", moving=True, transparency=True, side=65_535)


def write(result: Result) -> None:
    metadata = result.header.metadata
    timing = metadata.get("gif") or {"durations": [1000 / metadata.get("frame_rate", DEFAULT_FRAME_RATE)], "loop": 0}
    # Frame by frame, because Pillow's own `save` merges equal frames and so would change the shape.
    with atomic_path(result.path) as temporary, temporary.open("wb") as file:
        for index, frame in enumerate(pictures.frames_of(result, transparency=True)):
            image, options = _with_palette(frame, result.has_missing)
            duration = max(round(timing["durations"][index % len(timing["durations"])], -1), 0)
            if index == 0:
                image.info["version"] = b"89a"
                looping = {} if timing["loop"] is None else {"loop": timing["loop"]}
                file.writelines(GifImagePlugin.getheader(image.copy(), info=looping | options)[0])
            file.writelines(GifImagePlugin.getdata(image, duration=duration, include_color_table=True, **options))
        file.write(_TRAILER)


def _with_palette(frame: Array, has_missing: bool) -> tuple[Image.Image, dict[str, Any]]:
    """Return a frame in at most 256 colours, exactly if it has no more, and the options for its transparency."""
    rgba = np.asarray(Image.fromarray(frame).convert("RGBA"))
    room = 256 - has_missing
    codes, indices = np.unique(rgba[..., :3] @ np.array([1 << 16, 1 << 8, 1]), return_inverse=True)
    if codes.size <= room:
        palette = ((codes[:, None] >> np.array([16, 8, 0])) & 255).ravel().tolist()
    else:
        reduced = Image.fromarray(rgba[..., :3]).quantize(room)
        indices, palette = np.array(reduced), (reduced.getpalette() or [])[: 3 * room]
    indices = np.where(rgba[..., 3] == 0, 255, indices.reshape(rgba.shape[:2])).astype(np.uint8)
    image = Image.fromarray(indices)
    image.putpalette(palette + [0] * (768 - len(palette)))
    return image, {"transparency": 255, "disposal": _CLEAR} if has_missing else {}
