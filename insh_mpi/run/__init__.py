"""Carrying a plan out on the ranks."""
