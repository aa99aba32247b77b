"""Hands the table of options to typer. A flag that is not given is None, and takes its default from `Settings`."""

import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from fctn_cli.errors import InputError, printable
from fctn_cli.options import FLAGS, INPUT, PANELS, PATHS, flag, value_type

Command = TypeVar("Command", bound=Callable[..., None])

Input = Annotated[
    Path,
    typer.Argument(metavar="INPUT", help="A file, or a folder or quoted glob of frames or scenes.", readable=False),
]


def takes(*names: str) -> Callable[[Command], Command]:
    """Give a command the named flags, which reach it in its `**flags`."""

    def extend(command: Command) -> Command:
        own = [each for each in inspect.signature(command).parameters.values() if each.kind != each.VAR_KEYWORD]
        shared = {name: _annotation(name) for name in sorted(names, key=lambda name: PANELS.index(FLAGS[name].panel))}
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            for name, annotation in shared.items()
        ]

        def with_single_values(**given: Any) -> None:
            command(**given | {name: _merged(name, given[name]) for name in names})

        with_single_values.__name__, with_single_values.__doc__ = command.__name__, command.__doc__
        with_single_values.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        with_single_values.__annotations__ = command.__annotations__ | shared
        return with_single_values  # type: ignore[return-value]

    return extend


def _annotation(name: str) -> Any:
    """Each flag that has a value is read as a list, since typer would drop all but the last in silence."""
    declared, kind = FLAGS[name], value_type(name)
    if kind is not bool:
        kind = list[kind if kind in (int, float, Path) and not declared.parse else str]  # type: ignore[misc]
    option = typer.Option(
        *(declared.names or [flag(name)]),
        metavar=declared.metavar,
        help=declared.help,
        rich_help_panel=declared.panel,
        show_default=False,
    )
    return Annotated[kind | None, option]


def _merged(name: str, given: Any) -> Any:
    """The one value of a flag that may have been repeated."""
    if not isinstance(given, list | tuple):
        return given
    values = list(dict.fromkeys(given))
    if len(values) < 2:
        return values[0] if values else None
    if FLAGS[name].adds_up and (name != "max_error" or "=" in "".join(values)):  # two plain bounds make no list
        return ",".join(given)
    repeated = f"{flag(name)} is given more than once ({', '.join(map(str, values))})"
    if FLAGS[name].panel == INPUT or name in PATHS:  # the last alone would leave out data or a file
        raise InputError(f"{repeated}, but takes one value. Keep one, and run the command once for each.")
    print(printable(f"{repeated}. The last counts."), file=sys.stderr)  # as where a script overrides its defaults
    return given[-1]
