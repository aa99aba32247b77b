"""Restore and compress multi-dimensional visual data."""
