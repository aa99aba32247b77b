"""JPEG, turned upright as its EXIF orientation says."""

import numpy as np
from PIL import Image, ImageOps
from PIL.JpegImagePlugin import JpegImageFile

from fctn_cli.files.access.attributes import from_base64, to_base64
from fctn_cli.files.access.reading import Request, Stored
from fctn_cli.files.access.writing import Result, Target
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats.pictures import common as pictures
from fctn_cli.files.header import Header
from fctn_cli.files.metadata import stated

QUALITY = 98  # a larger file, so that encoding loses less than a restoration does
_CARRIED = ("exif", "icc_profile", "xmp", "comment")


def read(request: Request) -> Stored:
    with JpegImageFile(request.path) as file:  # not Image.open, whose pixel limit ignores how much memory there is
        request.check_fits((file.height, file.width, len(file.getbands())), np.uint8)
        file.load()
        image = ImageOps.exif_transpose(file)
    info = dict(image.info)
    if image.mode == "CMYK":
        request.notes.append(f"{request.path.name} is CMYK, and is read as RGB.")
        image = image.convert("RGB")
        info.pop("icc_profile", None)  # it describes inks
    dpi = [float(value) for value in info.get("dpi", ())]
    metadata = stated(
        jpeg={name: to_base64(info[name]) for name in _CARRIED if isinstance(info.get(name), bytes)},
        dpi=dpi if np.isfinite(dpi).all() else None,
    )
    return pictures.stored_picture(request, "jpeg", np.asarray(image), metadata)


def adapt(header: Header, target: Target) -> Header:
    return pictures.as_picture(header, target, "uint8", side=65_500)


def write(result: Result) -> None:
    metadata = result.header.metadata
    carried = {name: from_base64(text) for name, text in metadata.get("jpeg", {}).items()}
    (pixels,) = pictures.frames_of(result)
    with atomic_path(result.path) as temporary:
        dpi = tuple(metadata.get("dpi", (0, 0)))
        Image.fromarray(pixels).save(temporary, "JPEG", quality=QUALITY, subsampling=0, dpi=dpi, **carried)
