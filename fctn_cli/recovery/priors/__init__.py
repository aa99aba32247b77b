"""What scenes look like. A prior turns samples into candidates for the result."""
