"""Measures the noise, and chooses its model."""
