"""Estimators that turn a design into a number. Private: nothing here is promised across releases."""

__all__: list[str] = []
