"""Files in, files out. A format's library is imported only when a file of that format is met."""

from fctn_cli.files.atomic import atomic_path
from fctn_cli.files.axes import ROLES, canonical_order, parse_axes
from fctn_cli.files.guess import guess_axes
from fctn_cli.files.header import Header
from fctn_cli.files.opening import OpenCube, list_datasets, open_cube
from fctn_cli.files.output import check_output, default_suffix, output_header, write_cube
from fctn_cli.files.summary import Summary, summarize

__all__ = [
    "ROLES",
    "Header",
    "OpenCube",
    "Summary",
    "atomic_path",
    "canonical_order",
    "check_output",
    "default_suffix",
    "guess_axes",
    "list_datasets",
    "open_cube",
    "output_header",
    "parse_axes",
    "summarize",
    "write_cube",
]
