"""Many jobs, from one config."""
