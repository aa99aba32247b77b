"""What a sensor adds to a scene: noise, stripes, and dead lines and pixels."""
