"""fctn info"""

import json
from typing import Annotated, Any

import typer

from fctn_cli.cli.flags import Input, takes
from fctn_cli.options import READING


@takes(*READING)
def info(
    input: Input, as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False, **flags: Any
) -> None:
    """Show what would be read from a file, and the memory that restoring it takes."""
    from fctn_cli.jobs.single.info import inspect
    from fctn_cli.jobs.single.settings import Settings

    facts = inspect(Settings.parse(command="complete", input=input, **flags))
    print(json.dumps(facts) if as_json else _as_text(facts))


def _as_text(facts: dict[str, Any]) -> str:
    from fctn_cli.files.access.reading import shape_text, size_text

    sources = {"file": "from the file", "flag": "from --axes", "guess": "a guess; --axes overrides it"}
    memory = facts["memory_bytes"], facts["least_memory_bytes"]
    rows = {
        "format": facts["format"],
        "dataset": facts["dataset"],
        "datasets": ", ".join(f"{each['name']} ({shape_text(each['shape'])})" for each in facts["datasets"]),
        "shape": shape_text(facts["shape"]),
        "axes": f"{', '.join(facts['axes'])} ({sources[facts['axes_source']]})",
        "dtype": facts["dtype"],
        "units": facts["units"],
        "range": facts["mean"] is not None and f"{facts['min']:.6g} to {facts['max']:.6g}, mean {facts['mean']:.6g}",
        "missing": f"{facts['missing']:,} entries ({facts['missing_share']:.2%})",
        "memory": "up to {}, or {} with --max-memory".format(*map(size_text, memory)),
    }
    return "\n".join(f"{name:9}{value}" for name, value in rows.items() if value)
