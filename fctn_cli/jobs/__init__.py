"""One job from file to files, and batches of them."""
