"""From the whole cube to a `Measurement`: what all its blocks share."""
