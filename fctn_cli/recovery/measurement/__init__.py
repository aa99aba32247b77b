"""What the samples say of the scene: y = noise(A·x), with an operator A and a likelihood."""
