"""Inputs that are zipped or compressed, or that hold such files, seen as if the user had unpacked them.

The view is a folder of links, to the plain files where they lie and to the others in their working copies. So every
reader, and every rule for folders, works on it as on any other.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fctn_cli.errors import InputError
from fctn_cli.files.access import packed, signatures
from fctn_cli.files.access.failures import plain_errors
from fctn_cli.files.access.folders import matches, zarr_marker
from fctn_cli.files.formats import table
from fctn_cli.files.registry import format_of_input
from fctn_cli.files.stacks.candidates import listed
from fctn_cli.files.stacks.listing import PICTURES, data_within, is_data, is_folder, kind_of
from fctn_cli.files.stacks.names import has_date

DEEPEST = 3  # archives within archives, as of an order that holds products that hold compressed files
_SIDECARS = (".hdr", ".HDR", ".tfw", ".TFW", ".tifw", ".wld", ".aux.xml", ".msk", ".bval", ".bvec", ".json")


@contextmanager
def as_unpacked(path: Path, scratch: Path | None = None, warnings: list[str] | None = None) -> Iterator[Path]:
    """Yield a file, folder or glob as it is, or if there is anything to unpack, its view in the folder `scratch`."""
    with plain_errors(path):
        base, entries, downloads = _survey(path)
    if not downloads:
        yield path
        return
    with ExitStack() as resources:
        (view := resources.enter_context(packed.working_folder(scratch)) / (base.name or "root")).mkdir()
        try:
            with plain_errors(path):
                for entry in entries:
                    _show(entry, view / entry.relative_to(base), downloads, resources, scratch)
                seen = _only_dataset(view) if path.is_file() else view
                if warnings is not None:
                    warnings += _left_out(seen)
            yield seen
        except InputError as error:  # the user knows nothing of the view
            if str(view) not in str(error):
                raise
            raise InputError(str(error).replace(str(view), str(path if path.is_file() else base))) from error


def origins(files: Iterable[Path]) -> list[Path]:
    """Return the user's own files for those of a view, each once."""

    def origin(file: Path) -> Path:
        if download := packed.holding(file):
            return download.outermost.path
        return file.resolve() if packed.is_working_copy(file) else file

    return list(dict.fromkeys(map(origin, files)))


def bare_name(path: Path) -> str:
    """Return a download's name without the ending that says how it is packed."""
    bare = packed.ENDINGS.sub("", path.name)
    own = table.suffix_of(path) in table.input_suffixes() or Path(bare).suffix.lower() in signatures.MRC_SUFFIXES
    return path.name if own else bare


def _survey(path: Path) -> tuple[Path, list[Path], set[Path]]:
    """Return the folder that the view stands for, what it shows of that, and the files there to be unpacked."""
    if path.is_file():
        entries = [path, *_sidecars(path)] if packed.is_packed(path) and not _reads_in_place(path) else []
        return path.parent, entries, set(filter(packed.is_packed, entries))
    if not (path.is_dir() or signatures.is_glob(path)) or zarr_marker(path):
        return path, [], set()
    entries = [each for each in matches(path) if not each.name.startswith(".")]
    if not (found := set(_downloads(entries))):
        return path, [], found
    if path.is_dir():
        plain = set(data_within(path)) - found
        if any(map(_is_scene, plain)) or len(plain) > len(found) or format_of_input(path).name == "dicom":
            # Beside data, an archive may be a backup or anything else, unless its name is a scene's or a data file's.
            found = {file for file in found if has_date(str(file.relative_to(path))) or _names_data(file)}
        return path, entries, found
    beside = [sidecar for entry in entries for sidecar in _sidecars(entry)]
    base = next(folder for folder in path.parents if folder.is_dir())
    return base, [*entries, *beside], found | set(filter(packed.is_packed, beside))


def _reads_in_place(file: Path) -> bool:
    """Whether a packed file by itself is in a format that is read without unpacking."""
    start = signatures.start_of(file)
    is_volume = start.startswith(signatures.GZIP) and (
        signatures.is_mrc(file, start) or signatures.is_nifti(file, start)
    )
    return is_volume or packed.is_npz(file)


def _names_data(file: Path) -> bool:
    return table.suffix_of(Path(packed.ENDINGS.sub("", file.name))) in table.input_suffixes()


def _is_scene(file: Path) -> bool:
    """A picture of the same name as a download is its preview."""
    return is_data(file) and kind_of(file) not in PICTURES


def _sidecars(file: Path) -> list[Path]:
    bare = Path(packed.ENDINGS.sub("", file.name))
    names = (stem + ending + gz for stem in {bare.name, bare.stem} for ending in _SIDECARS for gz in ("", ".gz"))
    return [path for name in names if os.path.isfile(path := file.with_name(name))]


def _downloads(entries: list[Path], above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Yield the packed files among `entries` and in their folders, but for those that lie unpacked beside them."""
    shown = [each for each in entries if not each.name.startswith(".")]
    found = [each for each in shown if each.is_file() and packed.is_packed(each)]
    if found:
        plain = set(shown).difference(found)
        twins = plain | {each.with_suffix("") for each in plain if each.is_dir() or _is_scene(each)}
        yield from (file for file in found if file.with_name(packed.ENDINGS.sub("", file.name) or "-") not in twins)
    has_data = any(map(is_data, set(shown).difference(found)))
    for folder in filter(is_folder, shown):
        if (not has_data or has_date(folder.name)) and not zarr_marker(folder) and folder.resolve() not in above:
            yield from _downloads(matches(folder), above | {folder.resolve()})


def _show(
    entry: Path, place: Path, downloads: set[Path], resources: ExitStack, scratch: Path | None, depth: int = 1
) -> None:
    """Put a file, a folder or the content of a download at `place` in the view."""
    if os.path.lexists(place) and not place.is_dir():
        return  # a glob has matched both a folder and its files
    place.parent.mkdir(parents=True, exist_ok=True)
    if entry in downloads:
        if depth > DEEPEST:
            raise InputError(f"{entry.name} lies within {DEEPEST} other archives. Unpack the outer ones yourself.")
        download = resources.enter_context(packed.unpacked(entry, scratch))
        content, name = _content(download)
        if os.path.lexists(place := place.with_name(name)):
            raise InputError(f"{entry.name} holds {name}, which is there already. Move one of the two away.")
        _show(content, place, set(_downloads([content])), resources, scratch, depth + 1)
    elif _is_plain_folder(entry) or (entry.is_dir() and any(entry in file.parents for file in downloads)):
        for each in matches(entry):
            _show(each, place / each.name, downloads, resources, scratch, depth)
    elif not os.path.lexists(place) and not (entry.is_file() and packed.is_packed(entry)):
        place.symlink_to(entry)


def _is_plain_folder(entry: Path) -> bool:
    """Readers follow links to files, and to stores, but not every reader follows those to folders."""
    return entry.is_dir() and not (entry.is_symlink() or zarr_marker(entry) or entry.name.startswith("."))


def _content(download: packed.Download) -> tuple[Path, str]:
    """Return what a download holds, and the name that it takes in the view, which keeps the download's own."""
    stem = packed.ENDINGS.sub("", download.path.name) or "data"
    known = table.suffix_of(Path(stem)) if _names_data(download.path) else ""
    stem, content = stem[: len(stem) - len(known)], download.folder
    inside = [each for each in matches(content) if not each.name.startswith(".")]
    if len(inside) == 1 and not zarr_marker(content):
        (only,) = inside
        if not download.is_archive and not known and only.suffix not in _SIDECARS:
            return only, stem + _suffix_by_content(only)
        if not download.is_archive or only.name.startswith(stem) or (only.is_file() and has_date(only.name)):
            return only, only.name
        content = only if only.is_dir() and (zarr_marker(only) or not has_date(only.name)) else content
    return content, stem + ".zarr" * bool(zarr_marker(content))


def _left_out(view: Path) -> Iterator[str]:
    """Yield a warning if the rules for folders pass over all the data of some downloads."""
    if view.is_dir() and format_of_input(view).name == "frames":
        held, taken = (set(origins(files)) for files in (filter(_is_scene, view.rglob("*")), data_within(view)))
        if lost := sorted(file.name for file in held - taken if packed.is_packed(file)):
            yield f"Leaving out {listed(lost)}: beside loose scenes, archives count as subfolders. Unpack all or none."


def _suffix_by_content(file: Path) -> str:
    """A folder's data files are known by their suffixes."""
    try:
        entry = table.format_of_input(file)
    except InputError:
        return ""
    with file.open("rb") as content:
        return ".nc" if entry.name == "hdf5" and b"_NCProperties" in content.read(1 << 16) else entry.suffixes[0]


def _only_dataset(view: Path) -> Path:
    """Return the one file or store in the view of a single download, or else the folder of its files."""
    while len(inside := matches(view)) == 1 and inside[0].is_dir():
        if zarr_marker(view := inside[0]):
            return view
    if format_of_input(view).name == "dicom":
        return view
    files = inside if len(inside) == 1 else list(data_within(view))
    if len(files) != 1 or len(files[0].relative_to(view).parts) > 2:  # a product is a folder, even of one band
        return view
    packed.fetch(files[0])
    return files[0]
