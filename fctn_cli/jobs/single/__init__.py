"""One job, from its input file to its output files."""
