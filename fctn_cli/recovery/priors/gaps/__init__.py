"""Priors for connected gaps, such as clouds, stripes and lost frames."""
