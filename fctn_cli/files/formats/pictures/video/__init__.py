"""Video, through FFmpeg's libraries, as time × rows × columns × RGB, or as grey frames."""

from fctn_cli.files.formats.pictures.video.decoding import read
from fctn_cli.files.formats.pictures.video.encoding import adapt, write

__all__ = ["adapt", "read", "write"]
