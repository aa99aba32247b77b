"""Carry a TIFF's resolution, text tags, and ImageJ or OME description from the input to the result."""

import json
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fctn_cli.files.access.attributes import from_base64, from_plain, to_base64, to_plain
from fctn_cli.files.formats.tiff import spacing
from fctn_cli.files.header import Header

_TEXT_TAGS = (269, 271, 272, 285, 306, 315, 316, 33432)  # document, make, model, page, date, artist, host, copyright
_ORIENTATION = 274
_IMAGEJ_COUNTS, _IMAGEJ_BYTES = 50838, 50839  # lookup tables, slice labels, overlays
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames")  # which tifffile works out afresh
_LOSSLESS = {1: None, 5: "lzw", 32773: "packbits", 34925: "lzma", 50000: "zstd"}  # any other becomes deflate
_PHOTOMETRICS = {0: "miniswhite", 5: "separated", 8: "cielab"}  # those that the shape does not imply
_OME_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}


def read(file: Any, series: Any, index: int) -> dict[str, Any]:
    page = series.keyframe
    tags = page.tags
    resolution = [tags.valueof(name) for name in ("XResolution", "YResolution")]
    details = {
        "big_endian": file.byteorder == ">",
        "compression": _LOSSLESS.get(page.compression, "zlib"),
        "text": {str(code): text for code in _TEXT_TAGS if isinstance(text := tags.valueof(code), str)},
        "orientation": int(tags.valueof(_ORIENTATION, 0)),
        "photometric": _PHOTOMETRICS.get(page.photometric),
        "icc_profile": to_base64(page.iccprofile or b""),
        "colormap": None if page.colormap is None else to_plain(page.colormap),
    }
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and all(ratio) for ratio in resolution):
        details |= {"resolution": [list(ratio) for ratio in resolution], "resolution_unit": int(page.resolutionunit)}
    if series.kind == "ome":
        details["ome"] = _one_image(file.ome_metadata, index)
    elif series.kind == "imagej":
        lines = (line.partition("=") for line in page.description.splitlines())
        details["imagej"] = {key: value for key, equals, value in lines if equals and key not in _IMAGEJ_LAYOUT}
        details["imagej"].setdefault("hyperstack", "false")
        if _IMAGEJ_BYTES in tags and _IMAGEJ_COUNTS in tags:
            file.filehandle.seek(tags[_IMAGEJ_BYTES].valueoffset)
            data = file.filehandle.read(tags[_IMAGEJ_BYTES].count)
            details["imagej_extras"] = [np.ravel(tags[_IMAGEJ_COUNTS].value).tolist(), to_base64(data)]
    elif file.is_shaped:
        own = {key: value for key, value in file.shaped_metadata[0].items() if key not in ("shape", "truncated")}
        details |= {"shaped": json.dumps(own), "description": page.description1}
    else:
        details["description"] = page.description
    return {key: value for key, value in details.items() if value}


def _one_image(xml: str, index: int) -> str:
    """Return OME-XML for a new file that holds only image `index`, with its planes in order."""
    root = ElementTree.fromstring(xml)
    root.attrib.pop("UUID", None)
    images = root.findall("{*}Image")
    for other in (*images[:index], *images[index + 1 :], *(root.findall("{*}Plate") if len(images) > 1 else ())):
        root.remove(other)
    for pixels in images[index].findall("{*}Pixels"):
        first, *rest = pixels.findall("{*}TiffData")
        first.clear()  # with no attributes it stands for every page of the file
        for other in rest:
            pixels.remove(other)
    return _serialised(root)


def _serialised(root: ElementTree.Element) -> str:
    """Write OME's namespace as the default one: readers look for a description that ends in `OME>`."""
    namespace = root.tag[: root.tag.find("}") + 1]
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    if namespace:
        root.set("xmlns", namespace[1:-1])
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root).decode("ascii")


def _retyped(xml: str, dtype: np.dtype[Any]) -> str:
    root, name = ElementTree.fromstring(xml), _OME_TYPES.get(dtype.name, dtype.name)
    for pixels in root.findall("{*}Image/{*}Pixels"):
        if pixels.get("Type") != name:
            pixels.set("Type", name)
            pixels.attrib.pop("SignificantBits", None)
    return _serialised(root)


def suits_imagej(axes: str, dtype: np.dtype[Any]) -> bool:
    return dtype.name in (("uint8",) if "S" in axes else ("uint8", "uint16", "int16", "float32"))


def options(header: Header, axes: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return keywords for tifffile's `TiffWriter` and for its `write`."""
    details, dtype = header.metadata["tiff"], header.dtype
    ome = "new_ome" in details
    imagej = "imagej" in details and suits_imagej(axes, dtype) and not ome
    tags: list[tuple[Any, ...]] = [(int(k), "s", 0, text.encode(), True) for k, text in details.get("text", {}).items()]
    if "orientation" in details:
        tags.append((_ORIENTATION, "H", 1, details["orientation"], False))
    page: dict[str, Any] = {"compression": details.get("compression"), "extratags": tags}
    if "resolution" in details:
        page |= {"resolution": tuple(map(tuple, details["resolution"])), "resolutionunit": details["resolution_unit"]}
    if "icc_profile" in details:
        page["iccprofile"] = from_base64(details["icc_profile"])
    hyperstack = imagej and details["imagej"]["hyperstack"] == "true"  # tifffile takes a palette to mean it is none
    if "colormap" in details and dtype.kind == "u" and not hyperstack:
        page["colormap"] = from_plain(details["colormap"])
    if "ome" in details:
        page |= {"description": _retyped(details["ome"], dtype), "metadata": None}
    elif ome:
        page["metadata"] = {"axes": axes} | spacing.for_ome(header)
    elif imagej:
        own = {key: value.encode("ascii", "backslashreplace").decode() for key, value in details["imagej"].items()}
        own = {key: {"true": True, "false": False}.get(value, value) for key, value in own.items()}
        own["hyperstack"] = hyperstack or len(axes.replace("S", "")) > 3
        page["metadata"] = own | {"axes": axes.replace("I", "Z")}
        if "imagej_extras" in details:
            counts, data = details["imagej_extras"][0], from_base64(details["imagej_extras"][1])
            tags += [(_IMAGEJ_COUNTS, "I", len(counts), counts, True), (_IMAGEJ_BYTES, "B", len(data), data, True)]
    else:
        page["metadata"] = json.loads(details["shaped"]) if "shaped" in details else {"axes": axes}
        if "description" in details:
            page["description"] = details["description"].encode()
    return {"byteorder": ">" if details.get("big_endian") else "<", "imagej": imagej, "ome": ome}, page
