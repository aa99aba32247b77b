"""fctn complete"""

from typing import Any

from fctn_cli.cli.flags import Input, takes
from fctn_cli.cli.job import run_command
from fctn_cli.options import COMMAND_OPTIONS


@takes(*COMMAND_OPTIONS["complete"])
def complete(input: Input, **flags: Any) -> None:
    """Fill in missing entries.

    With --sr, the input is the truth: it is sampled, restored and scored. Without, its own holes are filled.
    """
    run_command("complete", input, flags)
