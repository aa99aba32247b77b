"""Every flag, declared once. A flag that is not given is None, and takes its default from `Settings`."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

Command = TypeVar("Command", bound=Callable[..., None])

SIMULATION, INPUT, METHOD, OUTPUT, MACHINE = (
    "Simulation: damage the input, restore it, score it",
    "Input",
    "Method",
    "Output",
    "Machine",
)
PENALTIES = "l1, firm, log (default), lq, capped-lq, scad or mcp"


def _flag(kind: Any, panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return Annotated[
        kind | None, typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)
    ]


FLAGS: dict[str, Any] = {
    "sr": _flag(float, SIMULATION, "SHARE", "Keep this share of the entries, at random."),
    "nr": _flag(float, SIMULATION, "SHARE", "Replace this share of the entries, or of the tubes, with outliers."),
    "outlier_values": _flag(
        str, SIMULATION, "NAME", "salt (the range's two ends; default for entries) or uniform (default for tubes)."
    ),
    "sigma": _flag(float, SIMULATION, "SHARE", "Add Gaussian noise whose deviation is this share of the range."),
    "delta": _flag(float, SIMULATION, "SHARE", "Quantize with dither, in steps of this share of the range."),
    "one_bit": _flag(bool, SIMULATION, "", "Quantize with dither to one bit.", "--one-bit"),
    "save_measurement": _flag(Path, SIMULATION, "FILE", "Save the damaged data too, to give to another method."),
    "dataset": _flag(str, INPUT, "NAME", "The array to read, in a file that holds several."),
    "axes": _flag(str, INPUT, "ROLES", "What each axis means, such as time,row,column,colour or TYXC."),
    "mask": _flag(Path, INPUT, "FILE", "A mask of the input's shape, or of one picture. FILE:NAME picks an array."),
    "mask_marks": _flag(str, INPUT, "WHAT", "What the mask's non-zero entries are: observed (default) or missing."),
    "missing": _flag(list[float], INPUT, "VALUE", "A value that means missing. May be repeated."),
    "reference": _flag(Path, INPUT, "FILE", "A truth to score the result against. FILE:NAME picks an array."),
    "outliers": _flag(str, METHOD, "KIND", "entry (default), or tube: a pixel is bad in all its bands and frames."),
    "robust": _flag(bool, METHOD, "", "Look for outliers too.", "--robust"),
    "effort": _flag(str, METHOD, "LEVEL", "fast, normal (default) or best."),
    "preset": _flag(str, METHOD, "NAME", "paper: the published model alone, from a cold start."),
    "solver": _flag(str, METHOD, "NAME", "The ADMM's solver: auto (default), exact, fixed-rank or fixed-accuracy."),
    "penalty": _flag(str, METHOD, "NAME", f"On singular values: {PENALTIES}."),
    "outlier_penalty": _flag(str, METHOD, "NAME", f"On outliers: {PENALTIES}."),
    "sketch": _flag(
        str,
        METHOD,
        "NAME",
        "gaussian, kr-gaussian, uniform, kr-uniform or kronecker-srft. By default, the cheapest.",
    ),
    "seed": _flag(int, METHOD, "N", "Seeds all that is random (default 0)."),
    "rank": _flag(str, "Size: give one", "N,N,...", "Tucker ranks, one for each of the file's axes."),
    "tol": _flag(float, "Size: give one", "SHARE", "Guarantee this relative error, down to 1e-6."),
    "psnr": _flag(float, "Size: give one", "DB", "Guarantee this PSNR over the whole cube, against its range."),
    "power": _flag(int, METHOD, "N", "Power iterations after a sketch (default 2)."),
    "oversampling": _flag(int, METHOD, "N", "Columns of a sketch beyond the rank (default 10)."),
    "block": _flag(int, METHOD, "N", "Columns by which a sketch grows toward --tol or --psnr (default 16)."),
    "mode_order": _flag(str, METHOD, "N,N,...", "The order in which the file's axes are compressed, counting from 0."),
    "output": _flag(
        Path,
        OUTPUT,
        "FILE",
        "The result. By default it goes to the current folder, named after the job.",
        "--output",
        "-o",
    ),
    "leave_unobserved": _flag(
        bool, OUTPUT, "", "Leave pixels that no picture has observed, such as land, missing.", "--leave-unobserved"
    ),
    "save_outliers": _flag(Path, OUTPUT, "FILE", "Save a map too, with 1 at each outlier that was found."),
    "report": _flag(Path, OUTPUT, "FILE", "The JSON report (default OUTPUT.json)."),
    "preview": _flag(bool, OUTPUT, "", "Draw OUTPUT.png (default).", "--preview/--no-preview"),
    "overwrite": _flag(bool, OUTPUT, "", "Replace earlier outputs.", "--overwrite"),
    "quiet": _flag(bool, OUTPUT, "", "Print errors only.", "--quiet", "-q"),
    "threads": _flag(int, MACHINE, "N", "By default, the CPUs that the job really has."),
    "max_memory": _flag(str, MACHINE, "SIZE", "Such as 4G. By default, what the job is allowed."),
    "scheduler": _flag(str, MACHINE, "ADDRESS", "Spread the work over the workers of this Dask scheduler."),
}


def takes(*names: str) -> Callable[[Command], Command]:
    """Give a command the named flags, which reach it in its `**flags`."""

    def extend(command: Command) -> Command:
        own = [each for each in inspect.signature(command).parameters.values() if each.kind != each.VAR_KEYWORD]
        shared = {name: annotation for name, annotation in FLAGS.items() if name in names}
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            for name, annotation in shared.items()
        ]
        command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        command.__annotations__ |= shared
        return command

    return extend


Input = Annotated[
    Path, typer.Argument(metavar="INPUT", help="A file, or a folder or quoted glob of frames.", readable=False)
]
