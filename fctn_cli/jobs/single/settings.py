"""A job's settings, checked against the table of options, and what they ask of each part of the program."""

from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator, model_validator

from fctn_cli.degrade import Degradation
from fctn_cli.errors import InputError
from fctn_cli.options import COMMAND_OPTIONS, FLAGS, OPERATIONAL, Options, flag
from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.problem import EFFORTS, Method, PaperOptions
from fctn_cli.tensor.penalties import PENALTIES
from fctn_cli.tensor.sketches import SKETCHES


class Settings(Options, BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    command: Literal["complete", "robust", "quantize", "compress", "expand"]
    input: Path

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

    @field_validator(*(name for name, declared in FLAGS.items() if declared.parse), mode="before")
    @classmethod
    def _as_users_write_it(cls, value: Any, context: Any) -> Any:
        parse = FLAGS[context.field_name].parse
        return parse(value) if parse else value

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
        quantizes, asks_for_outliers = self.command == "quantize", self.outliers != "entry" or self.outlier_penalty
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
            "--save-error needs held-out samples, and --preset paper holds none out. Leave out one of them.": (
                self.save_error and self.preset
            ),
            "Dither averages out only on the scale of the quantizer. Leave out --scale angle.": (
                quantizes and self.scale == "angle"
            ),
            "--sharpen is for real data and the default method. Leave out --preset, --sr, --nr and --sigma.": (
                self.sharpen and (self.preset or self.simulates)
            ),
            "--mosaic, --sharpen and --psf are for different instruments. Give one of them.": (
                sum(map(bool, (self.mosaic, self.sharpen, self.psf))) > 1
            ),
            "--noise-level is for added noise. Leave out --preset, --scale, and --noise poisson or speckle.": (
                self.noise_level
                and (self.preset or self.scale in ("log", "angle") or self.noise in ("poisson", "speckle"))
            ),
            "--psf needs the default method and a linear scale. Leave out --preset and --scale.": (
                self.psf and (self.preset or self.scale in ("log", "angle"))
            ),
            "A simulation's input is its truth, and is not blurred. Leave out --psf, or --sr, --nr and --sigma.": (
                self.psf and self.simulates
            ),
            "--nr simulates entries or tubes, not regions. Leave it out.": self.nr and self.outliers == "regions",
            "Give exactly one of --rank, --tol and --psnr, or give --max-error.": (
                self.command == "compress" and (targets > 1 or (not targets and self.max_error is None))
            ),
            "--max-error chooses the ranks itself. Leave out --rank.": self.rank and self.max_error is not None,
        }
        for message in (message for message, fault in faults.items() if fault):
            raise ValueError(message)
        return self

    @property
    def simulates(self) -> bool:
        return self.one_bit or any(value is not None for value in (self.sr, self.nr, self.sigma, self.delta))

    @property
    def options_read(self) -> list[str]:
        """Of the options that apply only at times, those that reading the input and simulating damage take in."""
        marks = self.mask and not (self.mask_classes or self.mask_bits)
        read = {"mask_marks": marks, "outlier_values": self.nr, "seed": self.simulates}
        return [name for name, is_read in read.items() if is_read]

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
        return Method(
            solver=self.solver,
            penalty=self.penalty,
            outlier_penalty=self.outlier_penalty,
            sketch=self.sketch,
            paper=self.preset == "paper",
            effort=EFFORTS[self.effort],
            seed=self.seed,
            scale=self.scale,
            wants_error=self.save_error is not None,
            paper_options=PaperOptions(**{field.name: getattr(self, field.name) for field in fields(PaperOptions)}),
        )

    def likelihood(self, step: float = 0.0) -> Likelihood:
        outliers = self.outliers if self.command == "robust" or self.robust else None
        return Likelihood(
            noisy=self.command != "complete",
            outliers=outliers,
            step=step,
            noise=self.noise,
            white=bool(self.psf or self.sharpen),
            however_faint=bool(self.psf),
            lines=self.lines == "auto",
        )

    def for_axes(self, order: tuple[int, ...]) -> Self:
        """The settings for values whose axes are the file's in that `order`. Users count axes as the file does."""
        turned: dict[str, tuple[int, ...]] = {}
        if self.smooth_axes is not None:
            if not self.smooth_axes or not set(self.smooth_axes) <= set(order):
                raise InputError(f"--smooth-axes needs some of the input's axes, from 0 to {len(order) - 1}.")
            turned["smooth_axes"] = tuple(sorted({order.index(axis) for axis in self.smooth_axes}))
        if self.core_rank is not None:
            if len(self.core_rank) != len(order):
                raise InputError(f"--core-rank needs {len(order)} numbers, one for each of the input's axes.")
            turned["core_rank"] = tuple(self.core_rank[axis] for axis in order)
        return self.model_copy(update=turned)

    def record(self) -> dict[str, Any]:
        """The command's own settings, as JSON values."""
        return self.model_dump(mode="json", include=set(COMMAND_OPTIONS[self.command]))

    def departures(self) -> dict[str, Any]:
        """The settings that shape the result and are not at their default."""
        return self.model_dump(mode="json", exclude_defaults=True, exclude={"command", "input", *OPERATIONAL})
