"""One model of a job's settings, for flags, configs, reports and the Python functions. Fields are named as flags."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator, model_validator

from fctn_cli.degrade import Degradation
from fctn_cli.errors import InputError
from fctn_cli.options import COMMAND_OPTIONS, flag
from fctn_cli.recovery.problem import EFFORTS, Damage, Method
from fctn_cli.tensor.penalties import PENALTIES
from fctn_cli.tensor.sketches import SKETCHES

# These change where and how a job runs, and not what it computes.
OPERATIONAL = {"output", "report", "preview", "overwrite", "quiet", "threads", "max_memory", "scheduler"}
PATHS = ("input", "output", "mask", "reference", "report", "save_outliers", "save_measurement")


def _as_list(value: Any) -> Any:
    if isinstance(value, str):
        return re.split(r"[,x×\s]+", value.strip("()[] "))
    return [value] if isinstance(value, int | float) else value


def _as_bytes(value: Any) -> Any:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([KMGT])(?:i?B)?", value.strip(), re.I) if isinstance(value, str) else None
    if match:
        return int(float(match[1]) * 1024 ** (1 + "KMGT".index(match[2].upper())))
    if isinstance(value, str) or (isinstance(value, int) and value < 1 << 20):
        raise ValueError("should be a size with its unit, such as 4G or 500M")
    return value


Integers = Annotated[tuple[int, ...], BeforeValidator(_as_list)]


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    command: Literal["complete", "robust", "quantize", "compress", "expand"]
    input: Path
    output: Path | None = None

    dataset: str | None = None
    axes: str | None = None
    mask: Path | None = None
    mask_marks: Literal["observed", "missing"] = "observed"
    missing: Annotated[tuple[float, ...], BeforeValidator(_as_list)] = ()
    leave_unobserved: bool = False
    reference: Path | None = None

    sr: float | None = Field(None, gt=0, le=1)
    nr: float | None = Field(None, ge=0, lt=1)
    sigma: float | None = Field(None, ge=0, le=10)
    delta: float | None = Field(None, ge=1e-6, le=10)
    one_bit: bool = False
    outlier_values: Literal["salt", "uniform"] | None = None
    seed: int = Field(0, ge=0)

    outliers: Literal["entry", "tube"] = "entry"
    robust: bool = False
    effort: str = "normal"
    preset: Literal["paper"] | None = None
    solver: Literal["auto", "exact", "fixed-rank", "fixed-accuracy"] = "auto"
    penalty: str | None = None
    outlier_penalty: str | None = None
    sketch: str | None = None
    save_outliers: Path | None = None
    save_measurement: Path | None = None

    rank: Integers | None = None
    tol: float | None = None
    psnr: float | None = None
    power: int | None = None
    oversampling: int | None = None
    block: int | None = None
    mode_order: Integers | None = None

    report: Path | None = None
    preview: bool = True
    overwrite: bool = False
    quiet: bool = False
    threads: int | None = Field(None, ge=1, le=4096)
    max_memory: Annotated[int | None, BeforeValidator(_as_bytes)] = None
    scheduler: str | None = None

    @classmethod
    def parse(cls, **values: Any) -> "Settings":
        """Build the settings from those that are not None, or raise an InputError that names the flag."""
        try:
            return cls(**{name: value for name, value in values.items() if value is not None})
        except ValidationError as error:
            first = error.errors()[0]
            reason = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
            if not first["loc"]:
                raise InputError(reason) from None
            name = str(first["loc"][0])
            raise InputError(f"{flag(name)} is {values.get(name)}, but {reason}.") from None

    @field_validator("effort", "penalty", "outlier_penalty", "sketch")
    @classmethod
    def _registered(cls, value: str, context: Any) -> str:
        registries: dict[str, Any] = {"effort": EFFORTS, "sketch": SKETCHES}
        names = registries.get(context.field_name, PENALTIES)
        if value not in names:
            raise ValueError(f"should be one of {', '.join(names)}")
        return value

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        for name in sorted(self.model_fields_set - {"command", "input", *COMMAND_OPTIONS[self.command]}):
            raise ValueError(f"{flag(name)} is not an option of {self.command}. Leave it out.")
        quantizes, asks_for_outliers = self.command == "quantize", self.outliers == "tube" or self.outlier_penalty
        targets = sum(target is not None for target in (self.rank, self.tol, self.psnr))
        faults = {
            "--delta and --one-bit are two quantizers. Give one of them.": self.delta and self.one_bit,
            "To simulate a measurement, give --delta or --one-bit. For a real one, leave out --sr, --nr and --sigma.": (
                quantizes and self.simulates and not (self.delta or self.one_bit)
            ),
            "In a simulation the input is the truth. Leave out --reference.": self.simulates and self.reference,
            "--save-measurement saves a simulated one. Give --delta, --one-bit or --sr, or leave it out.": (
                self.save_measurement and not self.simulates
            ),
            "Only --robust looks for outliers. Add it.": (
                quantizes and not self.robust and (self.save_outliers or (asks_for_outliers and not self.nr))
            ),
            "Give exactly one of --rank, --tol and --psnr.": self.command == "compress" and targets != 1,
        }
        for message in (message for message, fault in faults.items() if fault):
            raise ValueError(message)
        return self

    @property
    def simulates(self) -> bool:
        return self.one_bit or any(value is not None for value in (self.sr, self.nr, self.sigma, self.delta))

    @property
    def degradation(self) -> Degradation:
        tubes = self.outliers == "tube"
        return Degradation(
            sampling_rate=self.sr or 1.0,
            outlier_rate=self.nr or 0.0,
            tubes=tubes,
            uniform=self.outlier_values == "uniform" if self.outlier_values else tubes,
            sigma=self.sigma or 0.0,
            delta=self.delta or 0.0,
            one_bit=self.one_bit,
            seed=self.seed,
        )

    @property
    def method(self) -> Method:
        paper, effort = self.preset == "paper", EFFORTS[self.effort]
        return Method(self.solver, self.penalty, self.outlier_penalty, self.sketch, paper, effort, self.seed)

    def damage(self, step: float = 0.0) -> Damage:
        outliers = self.outliers if self.command == "robust" or self.robust else None
        return Damage(noisy=self.command != "complete", outliers=outliers, step=step)

    def record(self) -> dict[str, Any]:
        """The command's own settings, as JSON values."""
        return self.model_dump(mode="json", include=set(COMMAND_OPTIONS[self.command]))

    def departures(self) -> dict[str, Any]:
        """The settings that shape the result and are not at their default."""
        return self.model_dump(mode="json", exclude_defaults=True, exclude={"command", "input", *OPERATIONAL})
