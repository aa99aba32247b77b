"""The choice of a format for any input or output: one of `formats/table.py`, or a stack of files in those formats."""

from pathlib import Path

from fctn_cli.files.access.signatures import is_glob
from fctn_cli.files.formats import table
from fctn_cli.files.formats.protocol import Driver, Format
from fctn_cli.files.formats.table import input_suffixes, suffix_of
from fctn_cli.files.header import Header


def _frames() -> Driver:
    import fctn_cli.files.stacks.folder as folder

    return Driver(folder, folder, outputs=folder.outputs)


FRAMES = Format(_frames, "frames", "A folder of frames", (table.FRAMES_SUFFIX,), recognises_folder=lambda path: True)
FORMATS = [*table.FORMATS, FRAMES]


def format_named(name: str) -> Format:
    return next(entry for entry in FORMATS if entry.name == name)


def format_of_input(path: Path) -> Format:
    """Tell the format of a file, a folder or a glob by its content, whatever its name."""
    if path.is_dir() or is_glob(path):
        return next(entry for entry in FORMATS if entry.recognises_folder(path))
    return table.format_of_input(path)


def format_of_output(path: Path, header: Header) -> Format:
    suffix = suffix_of(path)
    if suffix in FRAMES.suffixes or (not suffix and header.format in ("frames", "video", "gif")):
        return FRAMES
    if header.format == "frames" and path.is_dir() and suffix not in input_suffixes():
        return FRAMES
    return table.format_of_output(path, header)


def plan_output(path: Path, header: Header, has_missing: bool) -> tuple[Format, Header]:
    """Return the format of `path`, and `header` as that format will store it."""
    entry = format_of_output(path, header)
    return entry, entry.adapt(header, path, has_missing)
