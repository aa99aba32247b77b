"""Models of what is wrong with the samples, and tests that find it."""
