"""From a user's NumPy to operations on symbols."""
