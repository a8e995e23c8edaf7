"""Subjects who differ: the [random] table, and one subject's data given their own values."""
