"""Numerical methods that join a prior to the samples."""
