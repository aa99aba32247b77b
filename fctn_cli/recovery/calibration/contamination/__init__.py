"""Clouds, haze, shadows and passing objects that no mask has marked. docs/clouds.md describes the model."""
