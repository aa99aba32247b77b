"""Compression of a cube to quantized, entropy-coded Tucker blocks, and back. docs/archive.md specifies the code."""
