"""Methods for training: they need no extra arguments, and keep a small state."""
