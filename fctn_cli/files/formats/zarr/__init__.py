"""Zarr 2 and 3: plain arrays, xarray's datasets with the CF conventions, and OME-Zarr images."""

from fctn_cli.files.formats.zarr.reading import list_datasets, read
from fctn_cli.files.formats.zarr.writing import adapt, outputs, write

__all__ = ["adapt", "list_datasets", "outputs", "read", "write"]
