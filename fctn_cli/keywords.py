"""Gives a Python function its command's flags as keywords, in its signature and in its help."""

import inspect
import re
import textwrap
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from fctn_cli.errors import InputError
from fctn_cli.options import ARRAY_OPTIONS, FLAGS, Options

Function = TypeVar("Function", bound=Callable[..., Any])


class UnknownKeyword(InputError, TypeError):
    """A TypeError, as for any Python function, and a ValueError, as for any bad input."""


def with_keywords(*commands: str) -> Callable[[Function], Function]:
    """Let a function take, in its `**options`, those flags of these `commands` that need no file."""
    names = [name for name in ARRAY_OPTIONS if set(commands) & set(FLAGS[name].commands)]

    def extend(function: Function) -> Function:
        signature = inspect.signature(function)
        own = {name: each for name, each in signature.parameters.items() if each.kind != each.VAR_KEYWORD}

        @wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in sorted(keywords.keys() - {*own, *names}):
                if keywords.pop(name) is not None:
                    raise UnknownKeyword(
                        f"{function.__name__} has no option {name}. Its options are {', '.join(names)}."
                    )
            return function(*arguments, **keywords)

        added = (
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(Options, name)) for name in names
        )
        checked.__signature__ = signature.replace(parameters=[*own.values(), *added])  # type: ignore[attr-defined]
        checked.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Keywords:", *map(_help, names)])
        return cast(Function, checked)

    return extend


def _help(name: str) -> str:
    text = re.sub(r"--([a-z-]+)", lambda flag: flag[1].replace("-", "_"), FLAGS[name].help)
    return textwrap.fill(f"{name}: {text}", 100, initial_indent="  ", subsequent_indent="      ")
