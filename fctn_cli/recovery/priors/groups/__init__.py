"""The paper's penalty on groups of similar patches."""
