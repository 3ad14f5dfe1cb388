"""Ways to draw a row's state."""
