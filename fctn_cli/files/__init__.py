"""Files in, files out. A format's library is imported only when a file of that format is met."""

from fctn_cli.files.access.reading import no_warnings, shape_text, silence, size_text
from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.axes import ROLES, canonical_order, parse_axes
from fctn_cli.files.cropping import cropped
from fctn_cli.files.guess import guess_axes
from fctn_cli.files.header import Header
from fctn_cli.files.losses import check_measurements, conversion_notes
from fctn_cli.files.masks import split_mask_name
from fctn_cli.files.opening import OpenCube, is_stack, lined_up, list_datasets, open_cube
from fctn_cli.files.output import (
    check_output,
    default_suffix,
    exact_suffix,
    is_lossy,
    output_header,
    write_cube,
)
from fctn_cli.files.registry import input_suffixes, suffix_of
from fctn_cli.files.sentinels import undeclared_nodata
from fctn_cli.files.stacks.layout import member_steps
from fctn_cli.files.summary import Summary, summarize

__all__ = [
    "ROLES",
    "Header",
    "OpenCube",
    "Summary",
    "atomic_path",
    "canonical_order",
    "check_measurements",
    "check_output",
    "conversion_notes",
    "cropped",
    "default_suffix",
    "exact_suffix",
    "guess_axes",
    "input_suffixes",
    "is_lossy",
    "is_stack",
    "lined_up",
    "list_datasets",
    "member_steps",
    "no_warnings",
    "open_cube",
    "output_header",
    "parse_axes",
    "shape_text",
    "silence",
    "size_text",
    "split_mask_name",
    "suffix_of",
    "summarize",
    "undeclared_nodata",
    "write_cube",
]
