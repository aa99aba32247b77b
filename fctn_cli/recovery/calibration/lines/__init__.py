"""Finds dead lines, stripes and stuck pixels."""
