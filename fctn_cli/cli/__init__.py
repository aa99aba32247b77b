"""The command line. Nothing heavier than typer is imported until a command runs."""

import gc
import sys
from contextlib import suppress
from importlib import import_module

import typer

from fctn_cli.cli.process import explain, stop_on_termination
from fctn_cli.errors import printable
from fctn_cli.jobs.cluster import ClusterError

# Each is a function in the module of its name.
COMMANDS = ("complete", "robust", "quantize", "compress", "expand", "info", "batch", "summary", "precompile")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("fctn", version("fctn-cli"))
        raise typer.Exit


def _root(version: bool = typer.Option(False, "--version", callback=_print_version, help="Print the version.")) -> None:
    pass


def _app(arguments: list[str]) -> typer.Typer:
    """Building a command's flags takes milliseconds, so a command line that begins with one gets only that."""
    app = typer.Typer(
        help="Restore and compress photos, video, hyperspectral and satellite stacks, and MRI.",
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name in [name for name in COMMANDS if name in arguments[:1]] or COMMANDS:
        app.command()(getattr(import_module(f"{__name__}.{name}"), name))
    return app


def run(arguments: list[str]) -> int:
    """Run a command line, and return its exit code: 0 if done, 2 for bad input or flags, 1 for anything else."""
    try:
        return int(_app(arguments)(arguments or ["--help"], prog_name="fctn", standalone_mode=False) or 0)
    except BaseException as error:
        if isinstance(error, SystemExit):
            raise
        message, code = (str(error), 1) if isinstance(error, ClusterError) else explain(error)
        with suppress(OSError):  # after a hang-up there is no terminal
            print(f"fctn: {printable(message)}", file=sys.stderr)
        return code


def main() -> None:
    stop_on_termination()
    # Importing makes many objects and no garbage, and arrays are freed without the collector. A batch may run for days.
    gc.set_threshold(50_000 if "batch" in sys.argv[:2] else 500_000)
    code = run(sys.argv[1:])
    gc.freeze()  # a last collection of all that the libraries made would only delay the exit
    sys.exit(code)
