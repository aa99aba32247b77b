"""The prior for mosaics: near each pixel, the bands change together along a few directions of colour."""
