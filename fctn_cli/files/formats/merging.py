"""Write several variables into one NetCDF, HDF5 or Zarr file, with the writers that each know of one."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fctn_cli.arrays import slabs
from fctn_cli.errors import InputError
from fctn_cli.files.access.failures import disk_errors
from fctn_cli.files.access.writing import Result
from fctn_cli.files.atomic import atomic_path, scratch_path
from fctn_cli.files.formats.protocol import Format
from fctn_cli.files.header import Header


def check_holds_several(entry: Format, path: Path, headers: Sequence[Header]) -> None:
    """Refuse a file that cannot hold the variables that have these adapted headers."""
    if len(headers) == 1:
        return
    if entry.name not in _MERGERS or headers[0].metadata.get("zarr", {}).get("kind") == "ome":
        raise InputError(f"{path.name} cannot hold several variables. Write to .nc, .h5 or .zarr instead.")
    names = [header.dataset for header in headers]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"Two variables would both be {twice} in {path.name}. Write to the input's own format.")


def write_several(entry: Format, results: Sequence[Result]) -> None:
    """Write results that have one path, whole or not at all."""
    first, *others = results
    if not others:
        entry.write(first)
        return
    with atomic_path(first.path) as joint:
        entry.write(replace(first, path=joint))
        for result in others:
            if result.original and result.source:  # what is written so far serves as the input to copy
                entry.write(replace(result, path=joint, source=replace(result.source, files=[joint])))
                continue
            with scratch_path(first.path) as alone:
                entry.write(replace(result, path=alone))
                _MERGERS[entry.name](alone, joint)


def _merge_netcdf(source: Path, target: Path) -> None:
    from fctn_cli.files.formats.netcdf import variable

    def merge(old: Any, new: Any) -> None:
        for name in old.dimensions.keys() - new.dimensions.keys():
            new.createDimension(name, len(old.dimensions[name]))
        for name, own in old.variables.items():
            if name not in new.variables:
                filters = own.filters() or {}
                options = {"compression": "zlib", "complevel": filters["complevel"]} if filters.get("zlib") else {}
                copy = variable.define(new, name, own.dtype, own.dimensions, vars(own), fill_value=False, **options)
                for region in slabs(own.shape) if own.ndim else [...]:
                    copy[region] = own[region]
        for name, child in old.groups.items():
            merge(child, new.createGroup(name))

    size = source.stat().st_size
    with disk_errors(target, size), variable.open_file(source) as old, variable.writing(target, "r+") as new:
        merge(old, new)


def _merge_hdf5(source: Path, target: Path) -> None:
    import h5py

    from fctn_cli.files.formats import hdf5

    size = source.stat().st_size
    with disk_errors(target, size), hdf5.open_file(source) as old, h5py.File(target, "r+", locking=False) as new:
        added = [each for each in hdf5.datasets_in(old) if each.name not in new]
        for own in added:
            if own.parent.name not in new:
                new.require_group(own.parent.name).attrs.update(own.parent.attrs)
            new.copy(own, own.name, without_attrs=True)  # those that link it to its scales point into the old file
            new[own.name].attrs.update(hdf5.attributes_of(own))
            if own.is_scale:
                new[own.name].make_scale(own.attrs.get("NAME", b""))
        for own in added:
            for axis in range(0 if own.is_scale else own.ndim):
                for scale in own.dims[axis].values():
                    new[own.name].dims[axis].attach_scale(new[scale.name])


def _merge_zarr(source: Path, target: Path) -> None:
    import zarr

    from fctn_cli.files.formats.zarr.nodes import nodes_of

    for name in sorted(nodes_of(source)):
        if (source / name).exists() and not (target / name).exists():
            os.rename(source / name, target / name)
    zarr.consolidate_metadata(zarr.storage.LocalStore(target))


_MERGERS: dict[str, Callable[[Path, Path], None]] = {"netcdf": _merge_netcdf, "hdf5": _merge_hdf5, "zarr": _merge_zarr}
