"""Multilinear algebra: unfoldings, gradients, penalties, sketches and Tucker compression."""
