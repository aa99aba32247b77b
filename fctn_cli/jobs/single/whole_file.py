"""What becomes of each variable when `compress` is given several: compressed to its own target, or kept exactly."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fctn_cli.compression.layout import MOST_AXES
from fctn_cli.errors import InputError
from fctn_cli.files import Header, OpenCube
from fctn_cli.files.archive.soundness import check_tree
from fctn_cli.files.trees.tree import Tree, Variable, base, parent
from fctn_cli.files.values import pieces_of
from fctn_cli.files.variables import open_tree
from fctn_cli.jobs.single.inputs import open_input
from fctn_cli.jobs.single.settings import Settings
from fctn_cli.options import bounds_in

MOST_CLASSES = 64  # Whole numbers with no more values than this may be classes, though the file does not say so.


@dataclass(frozen=True)
class WholeFile:
    tree: Tree  # with the variables that the archive is to hold
    compressed: dict[str, Settings]  # the job for each of those that are not kept exactly
    header: Header  # of the first variable
    files: list[Path]
    notes: list[str]
    doubts: list[str]


def plan_whole_file(settings: Settings, names: list[str], resources: ExitStack) -> WholeFile:
    """Decide for the variables `names`, and refuse what cannot work before any is compressed."""
    tree = open_tree(settings.input, resources)
    if absent := [name for name in names if name not in tree.variables]:
        raise InputError(f"{absent[0]} has a type that an archive cannot hold. Leave it out of --dataset.")
    if settings.dataset != "all":
        tree.variables = _with_coordinates(tree, names)
    check_tree(tree)  # what `expand` would refuse is never written
    bounds, cubes = _bounds(settings, names), tree.cubes()
    compressed, headers, files, notes = {}, [], [settings.input], []
    for name in names:
        if name not in cubes or len(tree.variables[name].shape) > MOST_AXES:
            continue
        own = settings.model_copy(update={"dataset": name, "max_error": bounds.get(name, bounds.get(""))})
        with open_input(own) as cube:
            files += cube.files
            headers.append(cube.header)
            if cause := _why_exact(cube, guess=name not in bounds):
                notes.append(f"Keeping {name} exactly: it has {cause}.")
            elif any(target is not None for target in (own.max_error, own.psnr, own.tol, own.rank)):
                compressed[name] = own
            else:
                raise InputError(
                    f"--max-error gives no bound for {name}. Add {name}=ERROR, or a number for all that are not named."
                )
    if not headers:
        raise InputError(f"--dataset {settings.dataset} names only coordinates or lists. Add a variable with values.")
    doubts = [f"The archive will not hold {', '.join(tree.left_out)}."] if tree.left_out else []
    return WholeFile(tree, compressed, headers[0], list(dict.fromkeys(files)), notes, doubts)


def _bounds(settings: Settings, names: list[str]) -> dict[str, float]:
    """Return the bounds by the variables' full names. That for the others has an empty name."""
    bounds = {}
    for given, bound in ({} if settings.max_error is None else bounds_in(settings.max_error)).items():
        matches = [name for name in names if name == given] or [name for name in names if base(name) == given]
        if given and len(matches) != 1:
            raise InputError(f"--max-error names {given}, but the variables are {', '.join(names)}. Name one of them.")
        bounds[matches[0] if given else ""] = bound
    return bounds


def _with_coordinates(tree: Tree, names: list[str]) -> dict[str, Variable]:
    """Return these variables and all that describe them. In HDF5, a list beside one that fits an axis does too."""
    kept = list(names)
    for name in kept:
        beside = [
            other
            for other, each in tree.variables.items()
            if tree.format == "hdf5" and parent(other) == parent(name) and len(each.shape) == 1
            if each.shape[0] in tree.variables[name].shape
        ]
        kept += sorted(tree.describing(name).union(beside).difference(kept))
    return {name: each for name, each in tree.variables.items() if name in kept}


def _why_exact(cube: OpenCube, guess: bool) -> str | None:
    header = cube.header
    if cause := header.metadata.get("classes"):
        return f"classes ({cause})"
    if not guess:
        return None
    if " since " in (header.units or "") or "labels" in parent(header.dataset or "").split("/"):
        return "dates or labels"
    levels = np.empty(0)
    for piece in pieces_of(cube.values):
        levels = np.union1d(levels, piece[~np.isnan(piece)])
        if len(levels) > MOST_CLASSES or (levels % 1).any():
            return None
    return "a few whole numbers, which may be classes"
