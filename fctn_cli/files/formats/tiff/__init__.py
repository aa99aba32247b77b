"""TIFF: pictures, microscopy stacks and GeoTIFF."""
