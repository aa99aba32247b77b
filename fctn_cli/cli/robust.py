"""fctn robust"""

from typing import Any

from fctn_cli.cli.flags import Input, takes
from fctn_cli.cli.job import run_command
from fctn_cli.options import COMMAND_OPTIONS


@takes(*COMMAND_OPTIONS["robust"])
def robust(input: Input, **flags: Any) -> None:
    """Remove outliers and noise, and fill in missing entries.

    With --sr, --nr or --sigma, the input is the truth: it is damaged, restored and scored.
    """
    run_command("robust", input, flags)
