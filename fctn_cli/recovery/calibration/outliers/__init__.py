"""Tells outliers from the scene, and from dither."""
