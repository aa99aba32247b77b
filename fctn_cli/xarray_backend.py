"""Opens an archive in xarray. xarray imports this module whenever it opens any file, so the rest loads later."""

import os
import threading
from collections.abc import Iterable
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from xarray.backends import AbstractDataStore, BackendArray, BackendEntrypoint, StoreBackendEntrypoint
from xarray.core import indexing

if TYPE_CHECKING:
    from fctn_cli.files.trees.tree import Tree

SUFFIX = ".fctn.h5"
GAP = 32  # Indices further apart than this, and than
GAP_SHARE = 1 / 16  # this share of their axis, are read one after the other, so that what lies between is not decoded.
BOOKKEEPING = ("_NCProperties", "DIMENSION_LABELS")  # attributes that HDF5's readers do not show


class FctnBackend(BackendEntrypoint):
    """`xarray.open_dataset(archive, engine="fctn")`. The keywords are those of `xarray.open_dataset`."""

    description = "Open archives that fctn compress wrote"
    supports_groups = True
    open_dataset_parameters = (
        "filename_or_obj",
        *("drop_variables", "group", "mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"),
        *("concat_characters", "use_cftime"),
    )

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        return isinstance(filename_or_obj, str | os.PathLike) and os.fsdecode(filename_or_obj).lower().endswith(SUFFIX)

    def open_dataset(self, filename_or_obj: Any, *, group: str | None = None, **decoding: Any) -> xr.Dataset:
        return StoreBackendEntrypoint().open_dataset(_Store(_Source(filename_or_obj), group or ""), **decoding)

    def open_groups_as_dict(self, filename_or_obj: Any, *, group: str | None = None, **decoding: Any) -> dict[str, Any]:
        top = Path("/", group or "")
        folders = [Path("/", folder) for folder in _Source(filename_or_obj).tree.groups]
        return {
            f"/{folder.relative_to(top)}".removesuffix("."): self.open_dataset(
                filename_or_obj, group=str(folder), **decoding
            )
            for folder in folders
            if folder.is_relative_to(top)
        }

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xr.DataTree:
        return xr.DataTree.from_dict(self.open_groups_as_dict(filename_or_obj, **options))


class _Source:
    """An archive's name and state. Dask sends it to other processes, and each opens the archive once."""

    def __init__(self, name: Any) -> None:
        if not isinstance(name, str | os.PathLike):
            raise ValueError("The engine fctn opens an archive by its path. Save it to a file first.")
        self.path = Path(name).expanduser().absolute()
        status = self.path.stat()
        self._stamp = status.st_size, status.st_mtime_ns

    @property
    def tree(self) -> "Tree":
        return _opened(self.path, self._stamp)


@lru_cache(maxsize=4)  # each holds a cache of decoded values
def _opened(path: Path, stamp: tuple[int, int]) -> "Tree":
    from fctn_cli.compression.decoder import CACHE_BYTES
    from fctn_cli.files.archive.opened import Archive
    from fctn_cli.files.archive.whole import tree_of

    if (path.stat().st_size, path.stat().st_mtime_ns) != stamp:
        raise ValueError(f"{path} has changed since xarray opened it. Open it again.")
    return tree_of(Archive.open(path), CACHE_BYTES // 2)


class _Store(AbstractDataStore):
    """One group, with its values and attributes as they are stored. xarray applies the CF conventions to those."""

    def __init__(self, source: _Source, group: str) -> None:
        self._source, self._group = source, group.strip("/")
        if self._group not in source.tree.groups:
            held = ", ".join(f"/{name}" for name in source.tree.groups)
            raise ValueError(f"{source.path.name} has no group {group}. It has {held}.")

    def get_attrs(self) -> dict[str, Any]:
        return _attributes(self._source.tree.groups[self._group].attributes)

    def get_encoding(self) -> dict[str, Any]:
        return {"unlimited_dims": set(self._source.tree.groups[self._group].unlimited)}

    def get_variables(self) -> dict[str, xr.Variable]:
        tree, variables = self._source.tree, {}
        for name, variable in tree.visible().items():
            folder, _, own = name.rpartition("/")
            if folder == self._group:
                dimensions, encoding = tree.dimensions_of(name), {"source": str(self._source.path)}
                chunks = (tuple(np.diff(edges).tolist()) for edges in variable.edges or ())
                preferred = {"preferred_chunks": dict(zip(dimensions, chunks, strict=False))}
                values = indexing.LazilyIndexedArray(_Values(self._source, name))
                variables[own] = xr.Variable(dimensions, values, _attributes(variable.attributes), encoding | preferred)
        return variables


class _Values(BackendArray):
    def __init__(self, source: _Source, name: str) -> None:
        variable = source.tree.variables[name]
        self.shape, self.dtype, self._source, self._name = (
            variable.shape,
            variable.dtype.newbyteorder("="),
            source,
            name,
        )

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        from fctn_cli.parallel import threads
        from fctn_cli.resources import available_cpus

        variable = self._source.tree.variables[self._name]
        indices = [np.atleast_1d(np.arange(length)[part]) for length, part in zip(self.shape, key, strict=True)]
        values = np.empty([len(each) for each in indices], self.dtype)
        runs = map(_runs, indices, self.shape, variable.edges or [[]] * len(key))
        # Dask brings its own threads.
        with threads(available_cpus() if threading.current_thread() is threading.main_thread() else 1):
            for places in product(*runs) if values.size else ():
                chosen = [each[place] for each, place in zip(indices, places, strict=True)]
                part = variable.data[tuple(slice(int(each.min()), int(each.max()) + 1) for each in chosen)]
                for axis, each in enumerate(chosen):
                    part = part if (np.diff(each) == 1).all() else part.take(each - each.min(), axis)
                values[places] = np.asarray(part)[()]
        return values.reshape(
            [n for n, part in zip(values.shape, key, strict=True) if not isinstance(part, int | np.integer)]
        )


def _runs(indices: Any, length: int, edges: Iterable[int]) -> list[slice]:
    """Cut the indices along one axis where they leave a block, or leap far."""
    blocks = np.searchsorted(list(edges), indices, "right")
    cuts = np.flatnonzero((np.diff(blocks) != 0) | (np.abs(np.diff(indices)) > max(GAP, GAP_SHARE * length))) + 1
    return [slice(start, stop) for start, stop in zip([0, *cuts], [*cuts, len(indices)], strict=True)]


def _attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the values as NetCDF gives them: HDF5 often has bytes for text, and a list for one number."""
    from fctn_cli.files.access.attributes import text_of
    from fctn_cli.files.trees.tree import decoded

    values = {name: value for name, value in decoded(attributes).items() if name not in BOOKKEEPING}
    values |= {
        name: value.flat[0] for name, value in values.items() if isinstance(value, np.ndarray) and value.size == 1
    }
    return values | {name: text_of(value) for name, value in values.items() if isinstance(value, bytes)}
