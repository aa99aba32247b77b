"""The text of an ENVI header, and its `map info` as a geotransform."""

import codecs
import math
import re
from pathlib import Path
from typing import Any

from fctn_cli.files.access.reading import damaged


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


def read_fields(path: Path) -> dict[str, str]:
    """Return each field's text, braces included, by its name in lower case."""
    fields = {}
    lines = iter(re.split(r"\r\n|\r|\n", decode(path.read_bytes()).rstrip("\x1a\0")))
    for line in lines:
        name, equals, value = (part.strip() for part in line.partition("="))
        if not equals or name.startswith(";"):
            continue
        while value.startswith("{") and value.count("{") > value.count("}"):
            if (more := next(lines, None)) is None:
                raise damaged(path, f"the brace after '{name} =' is never closed")
            if not more.lstrip().startswith(";"):
                value += f"\n{more.rstrip()}"
        fields[" ".join(name.lower().split())] = value
    return fields


def items_of(value: str) -> list[str]:
    return [item.strip() for item in value.strip("{}").split(",") if item.strip()]


def braced(items: list[Any]) -> str:
    # One to a line, because GDAL stops reading at a very long one.
    return "{\n" + ",\n".join(re.sub(r"[{},]", " ", str(item)) for item in items) + "}"


def georeferencing(fields: dict[str, str]) -> dict[str, Any]:
    """Return `geotransform` and `crs`, as far as the fields give them."""
    crs, items = fields.get("coordinate system string", "").strip("{} \n"), items_of(fields.get("map info", ""))
    try:
        column, row, east, north, width, height = map(float, items[1:7])
        rotation = re.search(r"rotation\s*=\s*([^,}]+)", fields["map info"])
        angle = math.radians(float(rotation[1])) if rotation else 0.0
        if not crs and "WGS-84" in items and items[0].upper() == "UTM":
            crs = f"EPSG:{(32700 if items[8].lower() == 'south' else 32600) + int(items[7])}"
        elif not crs and "WGS-84" in items and items[0].startswith("Geographic"):
            crs = "EPSG:4326"
    except (ValueError, IndexError):
        return {"crs": crs}
    cos, sin = math.cos(angle), math.sin(angle)
    left, top = east - (column - 1) * width, north + (row - 1) * height
    transform = [left, cos * width, sin * width, top, sin * height, -cos * height]
    return {"crs": crs, "geotransform": transform if all(map(math.isfinite, transform)) else None}


def map_fields(metadata: dict[str, Any]) -> dict[str, str]:
    """Return the fields that place a raster from another format on the map."""
    crs = metadata.get("crs", "")
    fields = {"coordinate system string": f"{{{crs}}}"} if "[" in crs else {}
    if "geotransform" in metadata:
        left, a, b, top, d, e = metadata["geotransform"]
        angle = math.atan2(b, a)
        place = f"1, 1, {left}, {top}, {math.hypot(a, b)}, {d * math.sin(angle) - e * math.cos(angle)}"
        code = re.search(r'^EPSG:(\d+)$|"EPSG", ?"?(\d+)"?\]\]$', crs)
        epsg = int(code[1] or code[2]) if code else 0
        if epsg // 100 in (326, 327) and 1 <= epsg % 100 <= 60:
            info = f"UTM, {place}, {epsg % 100}, {'North' if epsg < 32700 else 'South'}, WGS-84"
        else:
            info = f"Geographic Lat/Lon, {place}, WGS-84" if epsg == 4326 else f"Arbitrary, {place}"
        fields["map info"] = f"{{{info}, rotation={math.degrees(angle)}}}" if angle else f"{{{info}}}"
    return fields
