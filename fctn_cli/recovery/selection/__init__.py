"""Validation on held-out samples, which chooses and mixes the estimators."""
