"""What every format's reader and writer is built from."""
