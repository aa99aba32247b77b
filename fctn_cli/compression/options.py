"""The encoder's options, and their checks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fctn_cli.compression.layout import MOST_AXES
from fctn_cli.errors import InputError
from fctn_cli.tensor.sketches import SKETCHES

FINEST_TOLERANCE = 1e-6
HIGHEST_PSNR = 120  # The same error, as a share of the range.


@dataclass(frozen=True)
class Learning:
    """How factors are learned. See fctn_cli.tensor.tucker."""

    sketch: str | None
    power: int
    oversampling: int
    block: int
    order: tuple[int, ...]

    def check(self, axes: int) -> None:
        if self.sketch is not None and self.sketch not in SKETCHES:
            raise InputError(f"There is no sketch called {self.sketch!r}. Give --sketch one of {', '.join(SKETCHES)}.")
        counts = ("--power", self.power, 0), ("--oversampling", self.oversampling, 0), ("--block", self.block, 1)
        for flag, value, least in counts:
            if value < least:
                raise InputError(f"{flag} must be {least} or more, not {value}.")
        if sorted(self.order) != list(range(axes)):
            raise InputError(f"--mode-order must name each axis from 0 to {axes - 1} once, not {_listed(self.order)}.")


def _check_choice(rank: Sequence[int] | None, tol: float | None, psnr: float | None, max_error: float | None) -> None:
    """Refuse targets that do not go together."""
    given = [flag for flag, value in (("--rank", rank), ("--tol", tol), ("--psnr", psnr)) if value is not None]
    if not given and max_error is None:
        raise InputError("Say how far to compress with --psnr, --tol, --max-error or --rank, for example --psnr 40.")
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} cannot be used together. Give just one of --rank, --tol and --psnr.")
    if rank is not None and max_error is not None:
        raise InputError("--rank and --max-error cannot be used together, as the bound chooses the ranks. Give one.")


def check_target(
    shape: tuple[int, ...],
    rank: Sequence[int] | None,
    tol: float | None,
    psnr: float | None,
    max_error: float | None = None,
) -> None:
    _check_choice(rank, tol, psnr, max_error)
    size = "×".join(map(str, shape))
    if not 2 <= len(shape) <= MOST_AXES or 0 in shape:
        raise InputError(
            f"Only an array with 2 to {MOST_AXES} axes, none empty, can be compressed. This one is {size}."
        )
    if rank is not None and len(rank) != len(shape):
        raise InputError(f"--rank needs {len(shape)} numbers, one for each axis of {size}, not {_listed(rank)}.")
    if rank is not None and min(rank) < 1:
        raise InputError(f"Every number in --rank must be 1 or more, not {_listed(rank)}.")
    if tol is not None and not FINEST_TOLERANCE <= tol < 1:
        raise InputError(f"--tol must be at least {FINEST_TOLERANCE:g} and below 1, not {tol:g}.")
    if psnr is not None and not 0 < psnr <= HIGHEST_PSNR:
        raise InputError(f"--psnr must be above 0 and at most {HIGHEST_PSNR} dB, not {psnr:g}.")
    if max_error is not None and not 0 <= max_error < math.inf:
        raise InputError(f"--max-error must be 0 or more, and finite, not {max_error:g}.")


def _listed(numbers: Sequence[int]) -> str:
    return ",".join(map(str, numbers))
