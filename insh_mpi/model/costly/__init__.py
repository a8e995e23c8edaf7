"""Models that take long to solve, and the stand-ins that spare them."""
