"""Priors and models: from parameters to data."""
