"""Every flag, declared once: its type, default, limits, help and commands.

The command line, batch configs and the Python functions all read this table, and `Settings` checks values against it.
It imports neither numpy nor pydantic, so that `fctn --help` stays quick.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from annotated_types import Ge, Interval

RESTORING = ("complete", "robust", "quantize")
READERS = (*RESTORING, "compress")
COMMANDS = (*READERS, "expand")
CLEANING, COMPRESS = ("robust", "quantize"), ("compress",)

# The panels of --help, in their order.
PANELS = SIMULATION, INPUT, SIZE, METHOD, PAPER, OUTPUT, MACHINE = (
    "Simulation: damage the input, restore it, score it",
    "Input",
    "Size",
    "Method",
    "The paper's model, with --preset paper",
    "Output",
    "Machine",
)
JOINS = ("union", "intersection")  # the values of --align that name no file
PERIODS = {
    "min": "minute minutes",
    "h": "hour hours",
    "d": "day days",
    "w": "week weeks",
    "M": "month months",
    "y": "year years",
}
PSF_ARRAY = "<array>"
WITH_PRESET = "only with --preset paper"
PENALTY_NAMES = "l1, firm, log (default), lq, capped-lq, scad or mcp"


def as_list(value: Any) -> Any:
    if isinstance(value, str):
        return re.split(r"[,x×\s]+", value.strip("()[] "))
    return [value] if isinstance(value, int | float) else value


def as_list_text(value: Any) -> Any:
    """A list of names or numbers as the command line spells it, for the code that reads it to parse."""
    items = [value] if isinstance(value, str | int) else value
    return ",".join(map(str, items)) if hasattr(items, "__iter__") else value


def bounds_in(value: Any) -> dict[str, float]:
    """Read 0.5, or u=0.1,z=5, or a table of those. A number with no name has the empty one."""
    items = value.items() if isinstance(value, dict) else (item.rpartition("=")[::2] for item in str(value).split(","))
    with suppress(ValueError, TypeError):
        pairs = [(str(name).strip().strip("/"), float(bound)) for name, bound in items]
        if not re.search(r"(^|=)\s*\d+,\d+\s*(,|$)", str(value)) and sum(not name for name, _ in pairs) < 2:
            return dict(pairs)  # and not a decimal comma, which would pass for two bounds
    raise ValueError("should be a number such as 0.5, or one for each variable, such as u=0.1,z=5")


def as_bounds(value: Any) -> Any:
    """One number, or else the bounds as the command line spells them."""
    if not isinstance(value, str | dict):
        return value
    bounds = bounds_in(value)
    return (
        bounds[""] if set(bounds) == {""} else ",".join(f"{name}={each}".lstrip("=") for name, each in bounds.items())
    )


def as_psf(value: Any) -> Any:
    """Widths as the command line spells them. An array goes past the settings, which only note that there is one."""
    if isinstance(value, str | Path):
        return value
    items = list(value) if hasattr(value, "__len__") and getattr(value, "shape", None) != () else [value]
    return ",".join(map(str, items)) if items and not hasattr(items[0], "__len__") else PSF_ARRAY


def widths_in(psf: Any) -> list[float] | None:
    """The widths that a value of --psf gives, unless it names a file."""
    try:
        return [float(word) for word in as_list(str(as_psf(psf)))]
    except ValueError:
        return None


def as_bytes(value: Any) -> Any:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([KMGT])(?:i?B)?", value.strip(), re.I) if isinstance(value, str) else None
    if match:
        return int(float(match[1]) * 1024 ** (1 + "KMGT".index(match[2].upper())))
    if isinstance(value, str) or (isinstance(value, int) and value < 1 << 20):
        raise ValueError("should be a size with its unit, such as 4G or 500M")
    return value


def period_of(text: str) -> tuple[float, str]:
    """The number and the unit of a step between dates. A bare m is refused, as it could be minutes or months."""
    if match := re.fullmatch(r"(\d{0,6}|\d{1,6}\.\d{1,6}) ?([A-Za-z]+)", text.strip()):
        count, word = float(match[1] or 1), match[2] if match[2] == "M" else match[2].lower()
        unit = next((unit for unit, words in PERIODS.items() if word in (unit, *words.split())), None)
        if unit and count > 0 and (count.is_integer() or unit not in ("M", "y")):
            return count, unit
    raise ValueError("should be a number with min, h, d, w, M (months) or y, such as 10d")


def as_period(value: Any) -> Any:
    count, unit = period_of(str(value))
    return f"{count:.12g}{unit}"


@dataclass(frozen=True)
class Flag:
    commands: tuple[str, ...]
    panel: str
    metavar: str
    help: str
    names: tuple[str, ...] = ()  # its spellings, if there is more to them than its name
    parse: Callable[[Any], Any] | None = None  # reads a value as users write it
    applies: str = ""  # when it has an effect, if not always; a run that does not read it says so
    adds_up: bool = False  # each time that it is given adds to a list
    operational: bool = False  # it changes where or how a job runs, and not what it computes
    saves: str = ""  # it names a further output, whose name in a batch ends like this


class Options:
    """Default names of outputs list the settings in this order, so a new one may go anywhere but none may move."""

    output: Annotated[
        Path | None,
        Flag(
            COMMANDS,
            OUTPUT,
            "FILE",
            "The result. By default it goes to the current folder, named after the job.",
            names=("--output", "-o"),
            operational=True,
        ),
    ] = None

    dataset: Annotated[
        str | None,
        Flag(
            COMMANDS,
            INPUT,
            "NAME",
            "The array to read, in a file that holds several. a,b or all takes several together.",
            parse=as_list_text,
        ),
    ] = None
    axes: Annotated[
        str | None,
        Flag(
            READERS, INPUT, "ROLES", "What each axis means, such as time,row,column,colour or TYXC.", parse=as_list_text
        ),
    ] = None
    bands: Annotated[
        str | None,
        Flag(
            READERS,
            INPUT,
            "NAME,...",
            "The bands of a folder to take, such as B02,B03,B04, or a pixel size such as 20m.",
            parse=as_list_text,
            adds_up=True,
        ),
    ] = None
    name_pattern: Annotated[
        str | None,
        Flag(READERS, INPUT, "PATTERN", "How a folder's names spell date and band, such as '%d-%m-%Y_{band}'."),
    ] = None
    align: Annotated[
        Path | None,
        Flag(
            READERS,
            INPUT,
            "GRID",
            "Put scenes of different extent or projection on one grid: their union, their intersection, or a FILE's.",
        ),
    ] = None
    mask: Annotated[
        Path | None,
        Flag(
            READERS,
            INPUT,
            "FILE",
            "A mask of the input's shape or of one picture, or a folder or glob of masks. FILE:NAME picks an array, "
            "and FILE:1 a band.",
        ),
    ] = None
    mask_marks: Annotated[
        Literal["observed", "missing"],
        Flag(
            READERS,
            INPUT,
            "WHAT",
            "What the mask's non-zero entries are: observed (default) or missing.",
            applies="only with --mask, and not to its classes or bits",
        ),
    ] = "observed"
    mask_classes: Annotated[
        str | None,
        Flag(
            READERS,
            INPUT,
            "N,N,...",
            "Mask values that mean missing, such as 3,8,9,10, or sentinel2: the clouds, shadows and gaps of its SCL.",
            parse=as_list_text,
            adds_up=True,
        ),
    ] = None
    mask_bits: Annotated[
        str | None,
        Flag(
            READERS,
            INPUT,
            "N,N,...",
            "Mask bits that mean missing (0 is the lowest), such as 1,3,4, or landsat (QA_PIXEL) or hls (Fmask).",
            parse=as_list_text,
            adds_up=True,
        ),
    ] = None
    mask_grow: Annotated[
        int, Ge(0), Flag(READERS, INPUT, "PIXELS", "Widen what the mask hides by this many pixels on every side.")
    ] = 0
    missing: Annotated[
        tuple[float, ...],
        Flag(READERS, INPUT, "VALUE", "A value that means missing. May be repeated.", parse=as_list, adds_up=True),
    ] = ()
    leave_unobserved: Annotated[
        bool,
        Flag(
            RESTORING,
            OUTPUT,
            "",
            "Leave pixels that no picture has observed, such as land, missing.",
            applies="only where some pixel is missing from every picture",
        ),
    ] = False
    every: Annotated[
        str | None,
        Flag(
            RESTORING,
            OUTPUT,
            "STEP",
            "Give a dated series at regular dates from its first, such as 10d, 6h, 2w or 1M (a calendar month).",
            parse=as_period,
        ),
    ] = None
    reference: Annotated[
        Path | None, Flag(RESTORING, INPUT, "FILE", "A truth to score the result against. FILE:NAME picks an array.")
    ] = None
    region: Annotated[
        str | None,
        Flag(
            ("expand",),
            INPUT,
            "RANGES",
            "Expand only this part: a range for each of the original's axes, "
            "counted from 0 with the end left out, such as 0:100,50:150,:,3.",
            parse=as_list_text,
        ),
    ] = None

    sr: Annotated[
        float | None,
        Interval(gt=0, le=1),
        Flag(RESTORING, SIMULATION, "SHARE", "Keep this share of the entries, at random."),
    ] = None
    nr: Annotated[
        float | None,
        Interval(ge=0, lt=1),
        Flag(CLEANING, SIMULATION, "SHARE", "Replace this share of the entries, or of the tubes, with outliers."),
    ] = None
    sigma: Annotated[
        float | None,
        Interval(ge=0, le=10),
        Flag(CLEANING, SIMULATION, "SHARE", "Add Gaussian noise whose deviation is this share of the range."),
    ] = None
    delta: Annotated[
        float | None,
        Interval(ge=1e-6, le=10),
        Flag(("quantize",), SIMULATION, "SHARE", "Quantize with dither, in steps of this share of the range."),
    ] = None
    one_bit: Annotated[bool, Flag(("quantize",), SIMULATION, "", "Quantize with dither to one bit.")] = False
    outlier_values: Annotated[
        Literal["salt", "uniform"] | None,
        Flag(
            CLEANING,
            SIMULATION,
            "NAME",
            "salt (the range's two ends; default for entries) or uniform (default for tubes).",
            applies="only with --nr",
        ),
    ] = None
    seed: Annotated[
        int,
        Ge(0),
        Flag(
            READERS,
            METHOD,
            "N",
            "Seeds all that is random (default 0).",
            applies="only where something is drawn at random",
        ),
    ] = 0

    outliers: Annotated[
        Literal["entry", "tube", "regions"],
        Flag(
            CLEANING,
            METHOD,
            "KIND",
            "entry (default); tube: a pixel is bad in all its bands and frames; "
            "or regions: clouds, shadows and passing objects, found by comparing dates.",
        ),
    ] = "entry"
    robust: Annotated[bool, Flag(("quantize",), METHOD, "", "Look for outliers too.")] = False
    noise: Annotated[
        Literal["auto", "gaussian", "poisson", "rician", "speckle"],
        Flag(
            ("robust",),
            METHOD,
            "MODEL",
            "auto (default), gaussian, poisson, rician or speckle. Naming one removes noise however faint.",
            applies="only to the default method, and where there is something to restore",
        ),
    ] = "auto"
    lines: Annotated[
        Literal["auto", "keep"],
        Flag(
            ("robust",),
            METHOD,
            "WHAT",
            "auto (default) mends stripes and dead lines. keep takes no row or column for faulty.",
            applies="only to the default method, and where there is something to restore",
        ),
    ] = "auto"
    scale: Annotated[
        Literal["auto", "linear", "log", "angle"],
        Flag(
            RESTORING,
            METHOD,
            "SCALE",
            "linear, log, or angle for values that wrap round, such as a direction or a phase. "
            "By default, the file's metadata and held-out samples choose.",
            applies="only to the default method, and where there is something to restore",
        ),
    ] = "auto"
    mosaic: Annotated[
        str | None,
        Flag(
            ("complete", "robust"),
            METHOD,
            "PATTERN",
            "The input is a raw mosaic, and the result has its bands: RGGB and the like, or a size such as 4x4.",
        ),
    ] = None
    sharpen: Annotated[
        bool,
        Flag(("complete", "robust"), METHOD, "", "Bring bands of coarser pixels to the finest grid, with its detail."),
    ] = False
    noise_level: Annotated[
        Path | None,
        Flag(
            ("robust",),
            METHOD,
            "VALUE|FILE",
            "The noise's standard deviation in the data's units: a number, or an array that lines up as a mask does.",
            parse=as_psf,
            applies="only to the default method, and where there is something to restore",
        ),
    ] = None
    psf: Annotated[
        Path | None,
        Flag(
            ("robust",),
            METHOD,
            "FILE|WIDTH",
            "Undo this blur: a point spread function, or a Gaussian's standard deviation in pixels.",
            parse=as_psf,
        ),
    ] = None
    effort: Annotated[
        str,
        Flag(
            RESTORING,
            METHOD,
            "LEVEL",
            "fast, normal (default) or best.",
            applies="only to the default method, and where there is something to restore",
        ),
    ] = "normal"
    preset: Annotated[
        Literal["paper"] | None,
        Flag(RESTORING, METHOD, "NAME", "paper: the published model alone."),
    ] = None
    solver: Annotated[
        Literal["auto", "exact", "fixed-rank", "fixed-accuracy"],
        Flag(
            RESTORING,
            METHOD,
            "NAME",
            "The ADMM's solver: auto (default), exact, fixed-rank or fixed-accuracy.",
            applies="only where the ADMM runs",
        ),
    ] = "auto"
    penalty: Annotated[
        str | None,
        Flag(RESTORING, METHOD, "NAME", f"On singular values: {PENALTY_NAMES}.", applies="only where the ADMM runs"),
    ] = None
    outlier_penalty: Annotated[
        str | None,
        Flag(
            CLEANING,
            METHOD,
            "NAME",
            f"On outliers: {PENALTY_NAMES}.",
            applies="only where the ADMM runs and has a term for outliers",
        ),
    ] = None
    sketch: Annotated[
        str | None,
        Flag(
            READERS,
            METHOD,
            "NAME",
            "gaussian, kr-gaussian, uniform, kr-uniform or kronecker-srft. By default, the cheapest.",
            applies="only where a randomized solver runs",
        ),
    ] = None

    smooth_axes: Annotated[
        tuple[Annotated[int, Ge(0)], ...] | None,
        Flag(
            RESTORING,
            PAPER,
            "N,N,...",
            "The file's axes whose gradients are penalised, counting from 0 (default all).",
            parse=as_list,
            applies=WITH_PRESET,
        ),
    ] = None
    alpha: Annotated[
        tuple[Annotated[float, Interval(ge=0, le=1e9)], ...] | None,
        Flag(
            RESTORING,
            PAPER,
            "X,X,...",
            "The weight α of each balanced unfolding (default equal).",
            parse=as_list,
            applies=WITH_PRESET,
        ),
    ] = None
    outlier_weight: Annotated[
        float | None,
        Interval(gt=0, le=1e9),
        Flag(
            CLEANING,
            PAPER,
            "X",
            "The weight λ of the outliers' penalty, as a multiple of that of robust PCA.",
            applies=f"{WITH_PRESET}, where outliers are looked for",
        ),
    ] = None
    max_iterations: Annotated[
        int | None, Ge(1), Flag(RESTORING, PAPER, "N", "The most ADMM iterations.", applies=WITH_PRESET)
    ] = None
    stop_tol: Annotated[
        float | None,
        Interval(ge=0, lt=1),
        Flag(
            RESTORING,
            PAPER,
            "SHARE",
            "Stop once an iteration changes the estimate by less than this share.",
            applies=WITH_PRESET,
        ),
    ] = None
    core_rank: Annotated[
        tuple[Annotated[int, Ge(1)], ...] | None,
        Flag(
            RESTORING,
            PAPER,
            "N,N,...",
            "The fixed-rank solver's Tucker ranks, one for each of the file's axes.",
            parse=as_list,
            applies=f"{WITH_PRESET} and --solver fixed-rank",
        ),
    ] = None
    core_tol: Annotated[
        float | None,
        Interval(gt=0, lt=1),
        Flag(
            RESTORING,
            PAPER,
            "SHARE",
            "The relative error that the fixed-accuracy solver allows.",
            applies=f"{WITH_PRESET} and --solver fixed-accuracy",
        ),
    ] = None

    save_error: Annotated[
        Path | None,
        Flag(RESTORING, OUTPUT, "FILE", "Save each entry's standard error too, in the data's units.", saves="error.h5"),
    ] = None
    save_difference: Annotated[
        Path | None,
        Flag(CLEANING, OUTPUT, "FILE", "Save what was taken out too: input minus result.", saves="difference.h5"),
    ] = None
    save_outliers: Annotated[
        Path | None,
        Flag(CLEANING, OUTPUT, "FILE", "Save a map too, with 1 at each outlier that was found.", saves="outliers.h5"),
    ] = None
    save_measurement: Annotated[
        Path | None,
        Flag(
            RESTORING,
            SIMULATION,
            "FILE",
            "Save the damaged data too, to give to another method.",
            saves="measurement.h5",
        ),
    ] = None

    rank: Annotated[
        tuple[int, ...] | None,
        Flag(COMPRESS, SIZE, "N,N,...", "Tucker ranks, one for each of the file's axes.", parse=as_list),
    ] = None
    tol: Annotated[float | None, Flag(COMPRESS, SIZE, "SHARE", "Guarantee this relative error, down to 1e-6.")] = None
    psnr: Annotated[
        float | None, Flag(COMPRESS, SIZE, "DB", "Guarantee this PSNR over the whole cube, against its range.")
    ] = None
    max_error: Annotated[
        float | str | None,
        Flag(
            COMPRESS,
            SIZE,
            "ERROR",
            "No observed entry comes back further off than this, in the data's units, or with another sign. For "
            "integers, under 1 is lossless. Several variables may each have their own: u=0.1,z=5. May be combined "
            "with --psnr or --tol.",
            parse=as_bounds,
            adds_up=True,
        ),
    ] = None
    power: Annotated[
        int | None,
        Flag(
            COMPRESS,
            METHOD,
            "N",
            "Power iterations after a sketch (default 2).",
            applies="only where a randomized solver runs",
        ),
    ] = None
    oversampling: Annotated[
        int | None,
        Flag(
            COMPRESS,
            METHOD,
            "N",
            "Columns of a sketch beyond the rank (default 10).",
            applies="only with --rank, where a randomized solver runs",
        ),
    ] = None
    block: Annotated[
        int | None,
        Flag(
            COMPRESS,
            METHOD,
            "N",
            "Columns by which a sketch grows toward --tol or --psnr (default 16).",
            applies="only without --rank, where a randomized solver runs",
        ),
    ] = None
    mode_order: Annotated[
        tuple[int, ...] | None,
        Flag(
            COMPRESS,
            METHOD,
            "N,N,...",
            "The order in which the file's axes are compressed, counting from 0.",
            parse=as_list,
            applies="only where the bases of several axes are learned",
        ),
    ] = None

    report: Annotated[
        Path | None, Flag(READERS, OUTPUT, "FILE", "The JSON report (default OUTPUT.json).", operational=True)
    ] = None
    preview: Annotated[
        bool,
        Flag(READERS, OUTPUT, "", "Draw OUTPUT.png (default).", names=("--preview/--no-preview",), operational=True),
    ] = True
    overwrite: Annotated[bool, Flag(COMMANDS, OUTPUT, "", "Replace earlier outputs.", operational=True)] = False
    quiet: Annotated[
        bool, Flag(COMMANDS, OUTPUT, "", "Print errors only.", names=("--quiet", "-q"), operational=True)
    ] = False
    threads: Annotated[
        int | None,
        Interval(ge=1, le=4096),
        Flag(COMMANDS, MACHINE, "N", "By default, the CPUs that the job really has.", operational=True),
    ] = None
    max_memory: Annotated[
        int | None,
        Flag(
            COMMANDS,
            MACHINE,
            "SIZE",
            "Such as 4G. By default, what the job is allowed.",
            parse=as_bytes,
            operational=True,
        ),
    ] = None
    scheduler: Annotated[
        str | None,
        Flag(
            RESTORING, MACHINE, "ADDRESS", "Spread the work over the workers of this Dask scheduler.", operational=True
        ),
    ] = None


def value_type(option: str) -> Any:
    """The type of an option's value, when it has one."""
    kind = get_args(Options.__annotations__[option])[0]
    optional = get_origin(kind) in (Union, UnionType)
    return next(each for each in get_args(kind) if each is not NoneType) if optional else kind


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


FLAGS: dict[str, Flag] = {name: get_args(annotation)[-1] for name, annotation in Options.__annotations__.items()}
COMMAND_OPTIONS = {
    command: tuple(name for name, each in FLAGS.items() if command in each.commands) for command in COMMANDS
}
# The options that say how to read an input.
READING = tuple(name for name, each in FLAGS.items() if each.panel == INPUT and {*READERS} <= {*each.commands})
OPERATIONAL = {name for name, each in FLAGS.items() if each.operational}
EXTRA_OUTPUTS = {name: each.saves for name, each in FLAGS.items() if each.saves}
PATHS = ("input", *(name for name in FLAGS if value_type(name) is Path))
# The keywords of the Python functions: the options that need no file.
ARRAY_OPTIONS = tuple(
    name
    for name, each in FLAGS.items()
    if name in ("axes", "missing", "leave_unobserved", "every") or each.panel in (SIZE, METHOD, PAPER, MACHINE)
)
