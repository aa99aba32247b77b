"""The text of an ENVI header."""

import codecs
import re
from typing import Any


def decode(text: bytes) -> str:
    """Decode a header however an editor saved it. Only free text depends on the code page."""
    if text.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return text.decode("utf-32", "replace")
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return text.decode("utf-16", "replace")
    if 0 in text[:2]:
        return text.decode("utf-16-be" if text[0] == 0 else "utf-16-le", "replace")
    try:
        return text.decode("utf-8-sig")
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace")


def parse_fields(text: bytes) -> dict[str, str]:
    """Return each field's text, braces included, by its name in lower case."""
    fields = {}
    lines = iter(re.split(r"\r\n|\r|\n", decode(text).rstrip("\x1a\0")))
    for line in lines:
        name, equals, value = (part.strip() for part in line.partition("="))
        if not equals or name.startswith(";"):
            continue
        rows, depth = [value], _opened(value) if value.startswith("{") else 0
        while depth > 0:
            if (more := next(lines, None)) is None:
                raise ValueError(f"the brace after '{name} =' is never closed")
            if not more.lstrip().startswith(";"):
                rows.append(more.rstrip())
                depth += _opened(more)
        fields[" ".join(name.lower().split())] = "\n".join(rows)
    return fields


def _opened(line: str) -> int:
    return line.count("{") - line.count("}")


def items_of(value: str) -> list[str]:
    return [item.strip() for item in value.strip("{}").split(",") if item.strip()]


def braced(items: list[Any]) -> str:
    # One to a line, because GDAL stops reading at a very long one.
    return "{\n" + ",\n".join(re.sub(r"[{},]", " ", str(item)) for item in items) + "}"
