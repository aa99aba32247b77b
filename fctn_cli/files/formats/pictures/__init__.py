"""Pictures, animations and video."""
