"""Many files, read as one cube."""
