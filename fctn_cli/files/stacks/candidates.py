"""Choose among a folder's files by their names, and find the band, the date and the slice that those give."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from fctn_cli.errors import InputError
from fctn_cli.files.masks.rules import PRODUCTS
from fctn_cli.files.stacks import counters, names
from fctn_cli.files.stacks.listing import data_files
from fctn_cli.files.stacks.request import StackRequest

LISTED = 8  # more names would not fit a line
SIZE = r"\d+(?:\.\d+)?m"  # of a pixel, as names and --bands spell it


@dataclass(frozen=True)
class Candidate:
    path: Path
    name: str  # the path within the stack's folder
    band: str | None = None
    day: float | None = None  # by --name-pattern
    depth: str | None = None  # the word that counts its slice, such as z03
    rest: str | None = None  # the name without the words that count a microscope's channels and slices


def candidates(request: StackRequest, is_mapped: Callable[[Candidate], bool]) -> list[Candidate]:
    """Return the files to open, in the natural order of their names. `is_mapped` opens one, where names leave doubt."""
    base, paths = data_files(request)
    files = [Candidate(path, path.relative_to(base).as_posix()) for path in paths]
    if request.quality is not None:
        files = _quality_files(request, files)
    pattern = names.Pattern(request.name_pattern) if request.name_pattern else None
    files = _matching(request, files, pattern) if pattern else files
    files = _with_qualifiers(request, files)
    if not any(file.band for file in files):
        files = _with_channels(request, files)
    if not any(file.band for file in files) and (pattern or request.bands or _are_scenes(files, is_mapped)):
        files = _with_bands(request, files)
    if request.bands:
        files = _chosen_bands(request, files)
    return _with_slices(files)


def listed(words: Sequence[str]) -> str:
    return ", ".join(words[:LISTED]) + (f" and {len(words) - LISTED} more" if len(words) > LISTED else "")


def wanted_bands(request: StackRequest) -> tuple[list[str], list[str]]:
    """Return the bands and the pixel sizes that --bands names."""
    words = re.findall(r"[^,;\s]+", request.bands or "")
    sizes = [word for word in words if re.fullmatch(SIZE, word)]
    return [word for word in words if word not in sizes], sizes


def _quality_files(request: StackRequest, files: list[Candidate]) -> list[Candidate]:
    layers = [names.layer_of(file.name) for file in files]
    present = [layer for layer in request.quality or () if layer in layers]
    if present and (request.only_quality or present[0] != "MASK" or layers.count("MASK") <= len(layers) / 2):
        return [file for file, layer in zip(files, layers, strict=True) if layer == present[0]]
    if request.only_quality:
        wanted = " or ".join(request.quality or ())
        raise InputError(f"{request.path} has no {wanted} files. Name the masks with --mask.")
    return files


def _matching(request: StackRequest, files: list[Candidate], pattern: names.Pattern) -> list[Candidate]:
    """Keep the files that fit --name-pattern. Masks whose names do not are read as if there were none."""
    readings = [pattern.read(file.name) for file in files]
    fitting = [replace(file, day=r[0], band=r[1]) for file, r in zip(files, readings, strict=True) if r]
    if request.quality is not None:
        return fitting if len(fitting) == len(files) else files
    if not fitting:
        raise InputError(f"--name-pattern {request.name_pattern} fits no name, such as {files[0].name}. Check it.")
    if others := [file.name for file, reading in zip(files, readings, strict=True) if not reading]:
        request.notes.append(f"Leaving out what does not fit --name-pattern: {listed(others)}.")
    return fitting if request.bands or not pattern.has_band else _without_layers(request, fitting)


def _with_qualifiers(request: StackRequest, files: list[Candidate]) -> list[Candidate]:
    """A word of --bands may stand for a set of bands, as sr and toa do. Keep those files, and use the word up."""
    wanted, sizes = wanted_bands(request)
    bands = [names.bands_of([file.name])[0] for file in files] if wanted else []
    for word in wanted:
        having = [index for index, file in enumerate(files) if names.word_in(file.name, re.escape(word))]
        if len({bands[index] for index in having} - {None}) > 1:
            request.bands = ",".join(other for other in (*wanted, *sizes) if other != word) or None
            return _with_qualifiers(request, _with_bands(replace(request, bands=None), [files[at] for at in having]))
    if wanted and all(re.match(r"S[RT]_", word, re.IGNORECASE) for word in wanted):  # sr_band2 is not toa_band2
        spelled = [[file for file in files if names.word_in(file.name, re.escape(word))] for word in wanted]
        return sorted({file for each in spelled for file in each}, key=files.index) if all(spelled) else files
    return files


def _with_channels(request: StackRequest, files: list[Candidate]) -> list[Candidate]:
    if len({bool(names.layer_of(file.name)) for file in files}) > 1:
        return files
    count = counters.channels([file.name for file in files])
    if count is None or not set(map(names.band_key, wanted_bands(request)[0])) <= set(map(names.band_key, count.words)):
        return files
    return [replace(file, band=word, rest=rest) for file, word, rest in zip(files, *count, strict=True)]


def _are_scenes(files: list[Candidate], is_mapped: Callable[[Candidate], bool]) -> bool:
    """Whether the names are a product's. In those of plain frames, B1 or mask may mean anything."""
    spelled = [file for file, band in zip(files, names.bands_of([file.name for file in files]), strict=True) if band]
    if sum(names.has_date(file.name) for file in files) > len(files) / 2:
        known = len(spelled) + sum(bool(names.layer_of(file.name)) for file in files)
        # Pictures of one session, such as the wells A01 to C12 of a plate, have its date too.
        if known >= len(files) or not spelled or len({tuple(names.dates_in(file.name)[:1]) for file in files}) > 1:
            return True
    return bool(spelled) and is_mapped(spelled[0])


def _with_bands(request: StackRequest, files: list[Candidate]) -> list[Candidate]:
    """Give each file the band in its name. Where there are bands, a file without one is some other layer."""
    usual = _without_layers(replace(request, notes=[]) if request.bands else request, files)
    bands = dict(zip(usual, names.bands_of([file.name for file in usual]), strict=True))
    if request.bands:  # which may name any word
        known = {names.band_key(band) for band in bands.values() if band}
        words = "|".join(re.escape(word) for word in wanted_bands(request)[0] if names.band_key(word) not in known)
        return [replace(file, band=(words and names.word_in(file.name, words)) or bands.get(file)) for file in files]
    banded = [replace(file, band=band) for file, band in bands.items() if band]
    if len({file.band for file in banded}) < 2 and len(banded) < len(usual) / 2:
        return usual
    if others := [file.name for file, band in bands.items() if not band]:
        days = {(), *(tuple(names.dates_in(file.name)[:1]) for file in banded)}
        lost = [name for name in others if tuple(names.dates_in(name)[:1]) not in days]  # whole scenes, perhaps
        line = f"Leaving out {len(others)} files whose names have no band, such as {(lost or others)[0]}."
        (request.warnings if lost else request.notes).append(line)
    return banded


def _without_layers(request: StackRequest, files: list[Candidate]) -> list[Candidate]:
    """Leave out quality flags, angles and previews, unless the files are all of one such layer."""
    layers = [names.layer_of(file.name) for file in files]
    if request.quality is not None or all(layers):
        return files
    if found := sorted(set(filter(None, layers))):
        product = next((each for each in PRODUCTS if each.layer in found and request.mask is None), None)
        hint = f" To hide the clouds, add {product.flag} {product.name}." if product else ""
        request.notes.append(f"Leaving out the {listed(found)} files, which are not bands.{hint}")
    return [file for file, layer in zip(files, layers, strict=True) if not layer]


def _chosen_bands(request: StackRequest, files: list[Candidate]) -> list[Candidate]:
    wanted, banded = wanted_bands(request)[0], [file for file in files if file.band]
    present = {names.band_key(str(file.band)): str(file.band) for file in banded}
    if absent := [word for word in wanted if names.band_key(word) not in present]:
        has = f"It has {', '.join(present[key] for key in sorted(present))}" if present else "Its names show no bands"
        raise InputError(f"--bands names {absent[0]}, which no file of {request.path} has. {has}.")
    keys = {names.band_key(word) for word in wanted} or set(present)
    return [file for file in banded if names.band_key(str(file.band)) in keys] or _without_layers(request, files)


def _with_slices(files: list[Candidate]) -> list[Candidate]:
    """Slices get an axis of their own beside times or channels. By themselves, they are the sequence."""
    banded = len({file.band for file in files}) > 1
    rests = [file.rest or file.name.replace(file.band or "", "") for file in files]
    if (count := counters.slices(rests, least_rests=1 if banded else 2)) is None:
        return files
    return [replace(file, depth=word, rest=rest) for file, word, rest in zip(files, *count, strict=True)]
