"""A mask file, laid over the input."""

from fctn_cli.files.masks.overlay import Alignment, Mask, split_mask_name
from fctn_cli.files.masks.rules import MaskRule

__all__ = ["Alignment", "Mask", "MaskRule", "split_mask_name"]
