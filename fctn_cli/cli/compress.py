"""fctn compress"""

from typing import Any

from fctn_cli.cli.flags import Input, takes
from fctn_cli.cli.job import run_command
from fctn_cli.options import COMMAND_OPTIONS


@takes(*COMMAND_OPTIONS["compress"])
def compress(input: Input, **flags: Any) -> None:
    """Write a small archive, at given ranks or with a guaranteed error.

    Missing entries stay missing. fctn expand turns the archive into data again.
    """
    run_command("compress", input, flags)
