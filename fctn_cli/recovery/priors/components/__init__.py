"""Kriging within a few principal components of the bands, for data that is of low rank and nearly free of noise."""
