"""An archive's cubes and arrays, joined with the description of the file that they came from."""
