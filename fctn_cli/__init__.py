"""Restore and compress multi-dimensional visual data. The names in `__all__` are the whole public interface."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fctn_cli.api import complete, compress, expand, quantize, restore, robust

__all__ = ["complete", "compress", "expand", "quantize", "restore", "robust"]


def __getattr__(name: str) -> Any:
    """Import numpy only when a function is asked for, so that the command line starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'fctn_cli' has no attribute '{name}'")
    from fctn_cli import api

    return getattr(api, name)
