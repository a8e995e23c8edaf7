"""Approximate Bayesian computation: estimators that need simulations alone."""
