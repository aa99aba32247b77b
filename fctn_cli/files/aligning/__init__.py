"""--align: scenes of different extent, pixel size or projection, read as if they lay on one grid."""
