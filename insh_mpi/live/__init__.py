"""Live experiments, in which each point is chosen after the last result is in."""
