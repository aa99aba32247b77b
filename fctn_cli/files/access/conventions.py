"""Check a variable's valid range and flag values against its data, since files often misstate them."""

from dataclasses import replace

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.files.access import attributes as attrs
from fctn_cli.files.access.reading import Request, Stored
from fctn_cli.files.access.regions import sampled
from fctn_cli.files.header import Header

MANY_VALUES = 16  # more distinct values than this are measurements, and fewer may be codes
_FLAGS = ("flag_values", "flag_masks")


def checked(stored: Stored, request: Request) -> Stored:
    """Return `stored` with a valid range that fits its values, and its flags taken as classes or as missing."""
    header = stored.header
    attributes = attrs.all_from_plain(header.metadata.get("attributes", {}))
    flagged = any(name in attributes for name in _FLAGS)
    if header.valid_range == (None, None) and not flagged:
        return stored
    sample = sampled(stored.data, header.shape)
    sample = sample[~np.isnan(replace(header, valid_range=(None, None)).decode(sample))]
    header = _with_fitting_range(header, attrs.with_cf(header, attributes, literally=True), sample, request)
    if "flag_values" in attributes:
        header = _with_flags(header, attrs.stored_numbers(header, attributes, "flag_values"), sample, request)
    elif flagged:
        header = header.with_metadata(classes="flag_masks")
    return replace(stored, header=header)


def _with_fitting_range(header: Header, literal: Header, sample: Array, request: Request) -> Header:
    """A range may be in stored units where physical ones were assumed, or be left over from before unpacking."""

    hidden, others = (sample[np.isnan(reading.decode(sample))] for reading in (header, literal))
    if others.size < hidden.size and np.unique(hidden).size > MANY_VALUES:
        header, hidden = replace(header, valid_range=literal.valid_range), others
    if hidden.size <= sample.size / 2 or np.unique(hidden).size <= MANY_VALUES:  # a day of cloud has only a code or two
        return header
    low, high = ("any" if limit is None else f"{limit:g}" for limit in literal.valid_range)
    request.warnings.append(
        f"Ignoring the valid range of {request.path.name} ({low} to {high}): most values lie outside it, so it is "
        "probably in other units. Name any value that means missing with --missing."
    )
    return replace(header, valid_range=(None, None))


def _with_flags(header: Header, flags: list[float], sample: Array, request: Request) -> Header:
    """Flags among measurements, such as 254 for land in a map of sea ice, stand where there is no measurement."""
    marked = replace(header, sentinels=(*header.sentinels, *flags))
    if np.unique(sample[~np.isnan(marked.decode(sample))]).size <= MANY_VALUES:
        return header.with_metadata(classes="flag_values")
    listed = ", ".join(f"{flag:g}" for flag in flags)
    request.notes.append(f"Taking the flag_values of {request.path.name} ({listed}) as missing: the rest are measured.")
    return marked
