"""The whole problem, built from its tables."""
