"""Compression of a cube to quantized, entropy-coded Tucker blocks, and back. docs/archive.md specifies the code."""

from fctn_cli.compression.decoder import Decoded, decode
from fctn_cli.compression.encoded import Block, Encoded
from fctn_cli.compression.encoder import encode
from fctn_cli.compression.fitting.blocks import Work

__all__ = ["Block", "Decoded", "Encoded", "Work", "decode", "encode"]
