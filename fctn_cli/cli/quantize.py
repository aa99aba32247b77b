"""fctn quantize"""

from typing import Any

from fctn_cli.cli.flags import Input, takes
from fctn_cli.cli.job import run_command
from fctn_cli.options import COMMAND_OPTIONS


@takes(*COMMAND_OPTIONS["quantize"])
def quantize(input: Input, **flags: Any) -> None:
    """Recover data from dithered, quantized samples, down to one bit.

    With --delta or --one-bit, the input is the truth. Without, it is the measurement, and its step is found.
    """
    run_command("quantize", input, flags)
