"""fctn info"""

import json
from typing import Annotated, Any

import typer

from fctn_cli.cli.flags import Input, takes
from fctn_cli.cli.process import prepare_libraries
from fctn_cli.errors import printable
from fctn_cli.options import READING


@takes(*READING)
def info(
    input: Input, as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False, **flags: Any
) -> None:
    """Show what would be read from a file, and the memory that restoring it takes.

    For an archive, show also its promise and its measured errors.
    """
    prepare_libraries(None)
    from fctn_cli.jobs.single.info import inspect
    from fctn_cli.jobs.single.settings import Settings

    facts = inspect(Settings.parse(command="complete", input=input, **flags))
    print(json.dumps(facts) if as_json else _as_text(facts))


def _as_text(facts: dict[str, Any]) -> str:
    from fctn_cli.files import shape_text, size_text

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
        **(_archive_rows(facts) if "promise" in facts else {}),
    }
    lines = [*rows.items(), *((kind, line) for kind in ("note", "warning") for line in facts[f"{kind}s"])]
    return "\n".join(printable(f"{name:9}{value}") for name, value in lines if value)


def _archive_rows(facts: dict[str, Any]) -> dict[str, str]:
    units = f" {facts['units']}" if facts["units"] else ""
    forms = {"max_error": "every entry within {}", "psnr": "PSNR at least {} dB", "tol": "relative error at most {}"}
    promises = [
        forms[name].format(f"{value:.12g}" + (units if name == "max_error" else ""))
        for name, value in facts["promise"].items()
    ]
    largest, psnr, blocks = facts["max_error"], facts["psnr"], facts["blocks"]
    errors = [
        largest is not None and f"largest error {largest:.6g}{units}",
        psnr is not None and f"PSNR {psnr:.2f} dB",
        f"relative error {facts['relative_error']:.3g}",
    ]
    return {
        "archive": f"version {facts['archive_version']}, {facts['bytes']:,} bytes in {blocks} block{'s' * (blocks > 1)}"
        f", ratio {facts['ratio']:.1f}",
        "promise": ", ".join(promises) or ("not recorded" if largest is None else "none: the ranks were given"),
        "measured": ", ".join(error for error in errors if error),
    }
