"""Estimators: from a design to a number."""
