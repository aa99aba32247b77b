"""Priors for dense noise: sliding cosine transforms for a first estimate, and then groups of similar patches."""
