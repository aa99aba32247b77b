"""Which command takes which options. It imports nothing, so that `fctn --help` stays quick."""

READING = ("dataset", "axes", "mask", "mask_marks", "missing")
SOLVING = ("effort", "preset", "solver", "penalty", "sketch", "seed")
RUNNING = ("report", "preview", "overwrite", "quiet", "threads", "max_memory")
RESTORING = (
    "output",
    "sr",
    "save_measurement",
    "reference",
    *READING,
    "leave_unobserved",
    *SOLVING,
    *RUNNING,
    "scheduler",
)
OUTLIERS = ("nr", "sigma", "outlier_values", "outliers", "outlier_penalty", "save_outliers")
COMPRESSING = ("rank", "tol", "psnr", "sketch", "power", "oversampling", "block", "mode_order", "seed")

COMMAND_OPTIONS: dict[str, tuple[str, ...]] = {
    "complete": RESTORING,
    "robust": (*RESTORING, *OUTLIERS),
    "quantize": (*RESTORING, "delta", "one_bit", "robust", *OUTLIERS),
    "compress": ("output", *COMPRESSING, *READING, *RUNNING),
    "expand": ("output", "overwrite", "quiet", "threads", "max_memory"),
}


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")
