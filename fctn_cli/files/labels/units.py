"""Units of length and time, as files spell them."""

_LENGTHS = {
    1e-12: "pm picometer picometre",
    1e-10: "å angstrom",
    1e-9: "nm nanometer nanometre",
    1e-6: "µm μm um micron micrometer micrometre",
    1e-3: "mm millimeter millimetre",
    1e-2: "cm centimeter centimetre",
    0.0254: "in inch inches",
    0.3048: "ft foot feet international_foot international_feet",
    1200 / 3937: "us_survey_foot us_survey_feet",
    1.0: "m meter metre",
    1e3: "km kilometer kilometre",
}
_TIMES = {
    1e-9: "ns nanosecond",
    1e-6: "µs μs us usec microsecond",
    1e-3: "ms msec millisecond",
    1.0: "s sec second",
    60.0: "min minute",
    3600.0: "h hr hour",
    86400.0: "d day",
    604800.0: "week",
}


def metres(unit: str | None) -> float | None:
    """Return the length of a unit, or None if it is not one of length.

    >>> metres("Kilometers"), metres("100 m"), metres("K")
    (1000.0, 100.0, None)
    """
    return _size(unit, _LENGTHS)


def seconds(unit: str | None) -> float | None:
    return _size(unit, _TIMES)


def _size(unit: str | None, table: dict[float, str]) -> float | None:
    count, _, name = (unit or "").strip().lower().rpartition(" ")
    spellings = {name, name.removesuffix("s")} if len(name) > 3 else {name}
    size = next((size for size, names in table.items() if spellings.intersection(names.split())), None)
    try:
        return size and size * float(count or 1)
    except ValueError:
        return None
