"""Exact sums for reactions whose states can be listed."""
