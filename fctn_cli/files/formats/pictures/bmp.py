"""Windows bitmaps, in which many test sequences are handed out."""

import numpy as np
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile

from fctn_cli.files.access.reading import Request, Stored
from fctn_cli.files.access.writing import Result, Target
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.formats.pictures import common as pictures
from fctn_cli.files.header import Header


def read(request: Request) -> Stored:
    with BmpImageFile(request.path) as image:
        mode = {"1": "L", "P": "RGB"}.get(image.mode, image.mode)
        request.check_fits((image.height, image.width, len(mode)), np.uint8)
        return pictures.stored_picture(request, "bmp", np.asarray(image.convert(mode)), {})


def adapt(header: Header, target: Target) -> Header:
    return pictures.as_picture(header, target, "uint8")


def write(result: Result) -> None:
    (pixels,) = pictures.frames_of(result)
    with atomic_path(result.path) as temporary:
        Image.fromarray(pixels).save(temporary, "BMP")
