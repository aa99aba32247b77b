"""From numbers to bytes: quantizers and entropy coders."""
