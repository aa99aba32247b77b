"""Optical flow, and the filling of gaps in video along it."""
