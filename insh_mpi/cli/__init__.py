"""Arguments, progress and messages. Private: nothing here is promised across releases."""

__all__: list[str] = []
