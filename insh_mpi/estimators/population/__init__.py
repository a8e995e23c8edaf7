"""Estimators for studies with [random], in which each subject has values of their own."""
