"""The files of a folder or glob that hold data, without the sidecars and previews that lie beside them."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from fctn_cli.errors import InputError
from fctn_cli.files.access import signatures
from fctn_cli.files.access.folders import matches
from fctn_cli.files.access.reading import Request
from fctn_cli.files.formats import table
from fctn_cli.files.stacks.names import has_date, natural
from fctn_cli.files.stacks.request import StackRequest

PICTURES = (".png", ".jpg", ".bmp", ".gif", ".webp")
FRAMES = (".png", ".jpg", ".bmp", ".tif", ".npy")
_SAME_KIND = {".jpeg": ".jpg", ".tiff": ".tif", ".ome.tif": ".tif", ".ome.tiff": ".tif", ".nii.gz": ".nii"}


def data_files(request: StackRequest) -> tuple[Path, list[Path]]:
    """Return the folder in which the search began, and the files of one kind in natural order."""
    base = path = request.path
    if path.is_dir():
        found = list(data_within(path))
    else:
        base = next(folder for folder in path.parents if folder.is_dir())
        if not (paths := matches(path)):
            raise InputError(f"{path} does not exist, and matches no file. Check the path.")
        found = list(filter(is_data, paths)) or [
            file for each in filter(is_folder, paths) for file in data_within(each)
        ]
    if not found:
        if virtual := next((file for file in matches(path) if file.suffix.lower() == ".vrt"), None):
            raise InputError(f"{virtual.name} is {table.VIRTUAL}.")
        raise InputError(f"{path} holds no frames or scenes in a format that fctn reads. Check the path.")
    if others := [file for file in found if not request.holds_mask(file)]:
        found = others
    elif request.mask and request.mask.header.dataset is None:  # otherwise the mask is a variable in them
        raise InputError(f"Every file of {path} is part of the mask. Give --mask a quoted glob of the masks alone.")
    return base, sorted(_of_one_kind(request, base, list(set(found))), key=lambda file: natural(str(file)))


def is_data(path: Path) -> bool:
    """Whether a file or store could be a member of a stack."""
    suffix = table.suffix_of(path)
    if path.name.startswith(".") or suffix in (".hdr", ".frames"):
        return False
    if _is_grib(path):
        return True
    if not suffix or suffix in signatures.ENVI_SUFFIXES:
        return path.is_file() and bool(signatures.envi_header_of(path) or signatures.nifti_header_of(path))
    entry = next((entry for entry in table.FORMATS if suffix in entry.suffixes), None)
    if entry is None or (suffix == ".png" and path.with_suffix(".json").is_file() and _is_result(path.stem)):
        return False  # the second is the preview of an earlier result
    return path.is_file() or (entry.is_store and path.is_dir()) or (path.is_symlink() and not path.exists())


def _is_result(name: str) -> bool:
    return table.suffix_of(Path(name)) in table.input_suffixes()


def is_folder(path: Path) -> bool:
    return path.is_dir() and not path.name.startswith(".") and not _is_result(path.name)


def data_within(folder: Path, above: frozenset[str] = frozenset()) -> Iterator[Path]:
    """Yield a folder's files, or its subfolders' if it has none, or has fewer than it has subfolders with dates."""
    if (real := os.path.realpath(folder)) in above:  # a link that leads back up
        return
    entries = list(folder.iterdir())
    files, folders = list(filter(is_data, entries)), list(filter(is_folder, entries))
    if len(files) < sum(has_date(each.name) for each in folders) or all(kind_of(file) in PICTURES for file in files):
        below = [file for each in folders for file in data_within(each, above | {real})]
        scenes = [file for file in below if has_date(file.relative_to(folder).as_posix())]
        if not files or (len(scenes) > len(files) and len(files) <= len(folders)):
            files = below
    yield from files


def kind_of(path: Path) -> str:
    suffix = table.suffix_of(path)
    return ".grib" if _is_grib(path) else _SAME_KIND.get(suffix, suffix)


def _is_grib(path: Path) -> bool:
    """Forecasts have names like gfs.t00z.pgrb2.0p25.f006, whose suffix is the hour."""
    named = re.search("gri?b", path.name) and path.is_file()
    return bool(named) and signatures.is_grib(path, signatures.start_of(path))


def _of_one_kind(request: Request, base: Path, files: list[Path]) -> list[Path]:
    """Pictures beside dated data are its previews, and other files beside numbered frames are not frames."""
    counts = Counter(map(kind_of, files))
    if len(counts) == 1:
        return files
    if sum(has_date(file.relative_to(base).as_posix()) for file in files) > len(files) / 2:
        preferred = [kind for kind in counts if kind not in PICTURES]
    else:
        preferred = [kind for kind in counts if kind in FRAMES]
    commonest = max(counts.values())
    kinds = [kind for kind in preferred if counts[kind] > 1 or kind in FRAMES or commonest == 1]
    if not kinds or max(counts[kind] for kind in kinds) < commonest / 4:
        kinds = [kind for kind in counts if counts[kind] >= commonest / 4]
    listed = {kind: f"{count} {kind}" for kind, count in counts.most_common()}
    if len(kinds) > 1:
        example = f"*{next(file.suffix for file in files if kind_of(file) == next(iter(listed)))}"
        raise InputError(
            f"{request.path} holds frames of several kinds ({', '.join(listed.values())}). "
            f"Choose with a quoted glob like '{example}'."
        )
    taken = listed.pop(kinds[0])
    request.notes.append(f"Taking the {taken} files of {request.path.name}, not the {', '.join(listed.values())}.")
    return [file for file in files if kind_of(file) == kinds[0]]
