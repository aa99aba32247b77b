"""ENVI rasters with damaged headers."""

import re

import numpy as np

FIELDS = {
    "samples": "9",
    "lines": "8",
    "bands": "3",
    "header offset": "0",
    "data type": "2",
    "interleave": "bil",
    "byte order": "0",
    "description": "{a scene,\n in two lines}",
    "data ignore value": "-9999",
    "data units": "counts",
    "data gain values": "{0.5, 0.25, 2}",
    "data offset values": "{1, 2, 3}",
    "reflectance scale factor": "10000",
    "bbl": "{1, 0, 1}",
    "wavelength": "{450.5, 550, 660}",
    "wavelength units": "Nanometers",
    "fwhm": "{10, 10, 12}",
    "band names": "{blue, green, red}",
    "map info": "{UTM, 1, 1, 500000, 4000000, 30, 30, 13, North, WGS-84, units=Meters, rotation=12}",
}
RARE_FIELDS = ["coordinate system string", "projection info", "classes", "class names", "file type", "x start"]
NUMBERS = ["0", "1", "-1", "4", "6", "15", "2.5", "1e9", "1e308", "1e999", "1e-320", "9" * 5000, "nan", "-inf", "٣"]
WORDS = ["", "{", "}", "{}", "{{1}", "{,,}", ";", "=", "\0", "°\x85", "1,5", "ENVI Classification", "PROJCS[", "EPSG:0"]
LONG = ["{" + "1,\n" * 100_000 + "1}", "{\n" * 100_000, " " * 100_000 + "x"]
ENCODINGS = ["utf-8"] * 6 + ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]


def make(rng, folder):
    """Write a raster with a damaged header. Return a command that reads it, and what was changed."""
    changes = {}
    for name in rng.sample([*FIELDS, *RARE_FIELDS, *["map info"] * 4], rng.choice([0, 1, 1, 2, 3])):
        words, new = re.split(r"([{},=])", FIELDS.get(name, "")), rng.choice([*NUMBERS, *WORDS])
        words[rng.randrange(0, len(words), 2)] = new
        changes[name] = rng.choices(["".join(words), new, None, rng.choice(LONG)], [12, 4, 3, 1])[0]
    lines = ["ENVI", *(f"{name} = {value}" for name, value in (FIELDS | changes).items() if value is not None)]
    text = bytearray(rng.choice(["\n", "\r\n", "\r"]).join(lines).encode(rng.choice(ENCODINGS), "replace"))
    if not changes:
        at = changes["byte"] = rng.randrange(len(text))
        text[at : at + rng.choice([0, 1, 9, len(text)])] = rng.randbytes(rng.choice([0, 1, 5]))
    (folder / "a.hdr").write_bytes(text)
    np.arange(8 * 3 * 9, dtype="<i2").tofile(folder / "a.img")
    return rng.choice(["info a.hdr", "info a.img --json", "compress a.hdr --max-error 1 --no-preview"]), changes
