"""A Gaussian model with a learned basis and power spectrum, fitted to scattered samples."""
