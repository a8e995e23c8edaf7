"""Scores of a field or an ensemble: by covariances, and by sums over its runs."""
