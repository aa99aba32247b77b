"""fctn expand"""

from pathlib import Path
from typing import Annotated, Any

import typer

from fctn_cli.cli.flags import takes
from fctn_cli.cli.job import run_command
from fctn_cli.options import COMMAND_OPTIONS


@takes(*COMMAND_OPTIONS["expand"])
def expand(
    archive: Annotated[Path, typer.Argument(metavar="ARCHIVE", help="What fctn compress wrote.")], **flags: Any
) -> None:
    """Turn an archive into data again.

    The result has the original's axes, type and metadata, in the format that the name after -o asks for.
    """
    run_command("expand", archive, flags)
