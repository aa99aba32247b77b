"""Hides samples, judges the priors by them, and says how far to trust the result."""
