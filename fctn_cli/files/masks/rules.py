"""Which values of a mask mean missing, as the flags say it."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from fctn_cli.errors import InputError


class Product(NamedTuple):
    """The entries of a product's quality layer that are no view of the ground. Snow and water are ground."""

    name: str
    layer: str  # as file names have it, in upper case
    flag: str
    numbers: tuple[int, ...]


PRODUCTS = (
    # No data, saturated or defective, cloud shadow, cloud of medium and of high probability, thin cirrus.
    Product("sentinel2", "SCL", "--mask-classes", (0, 1, 3, 8, 9, 10)),
    # Collection 2: fill, dilated cloud, cirrus, cloud, cloud shadow.
    Product("landsat", "QA_PIXEL", "--mask-bits", (0, 1, 2, 3, 4)),
    # Version 2: cloud, next to cloud or shadow, cloud shadow. The fill value, 255, has all of these.
    Product("hls", "FMASK", "--mask-bits", (1, 2, 3)),
)


@dataclass(frozen=True)
class MaskRule:
    """With `classes` or `bits`, those are missing. Otherwise non-zero entries mark what is observed, or missing."""

    marks_missing: bool = False
    classes: tuple[int, ...] = ()
    bits: tuple[int, ...] = ()
    product: Product | None = None  # the named set among them
    grow: int = 0

    @classmethod
    def parse(cls, marks: str, classes: str | None, bits: str | None, grow: int) -> "MaskRule":
        if marks not in ("observed", "missing"):
            raise InputError(f"--mask-marks is '{marks}'. It must be observed or missing.")
        values, named = _numbers(classes, "--mask-classes")
        positions, also_named = _numbers(bits, "--mask-bits")
        return cls(marks == "missing" or bool(values or positions), values, positions, named or also_named, grow)

    @property
    def coded(self) -> bool:
        return bool(self.classes or self.bits)

    @property
    def layers(self) -> tuple[str, ...]:
        """The words by which to know the masks among a product's files, best first."""
        flags = ["--mask-classes"] * bool(self.classes) + ["--mask-bits"] * bool(self.bits)
        fitting = [self.product] if self.product else [each for each in PRODUCTS if each.flag in flags or not flags]
        return (*(each.layer for each in fitting), "MASK")


def _numbers(text: str | None, flag: str) -> tuple[tuple[int, ...], Product | None]:
    numbers: list[int] = []
    product = None
    for word in re.findall(r"[^,;\s]+", text or ""):
        if re.fullmatch(r"\d{1,18}" if flag == "--mask-bits" else r"-?\d{1,18}", word):
            numbers.append(int(word))
            continue
        product = next((each for each in PRODUCTS if _bare(word) in (each.name, _bare(each.layer))), None)
        if product is None:
            names = " or ".join(each.name for each in PRODUCTS if each.flag == flag)
            raise InputError(f"{flag} has '{word}'. Give whole numbers with commas between, or {names}.")
        if product.flag != flag:
            raise InputError(f"{word} is not a set for {flag}. Give {product.flag} {product.name}.")
        numbers += product.numbers
    if text is not None and not numbers:
        raise InputError(f"{flag} is empty. Give whole numbers with commas between.")
    return tuple(numbers), product


def _bare(word: str) -> str:
    return re.sub(r"[-_]", "", word.lower())
