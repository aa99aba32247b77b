"""Compression of a cube to quantized, entropy-coded Tucker blocks, and back. docs/archive.md specifies the code."""

from fctn_cli.compression.decoder import Decoded, decode, decoding_bytes
from fctn_cli.compression.encoded import Block, Encoded
from fctn_cli.compression.encoder import encode

__all__ = ["Block", "Decoded", "Encoded", "decode", "decoding_bytes", "encode"]
