"""Compiled sums: arrays in, arrays out."""
