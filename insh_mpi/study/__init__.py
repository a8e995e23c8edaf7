"""Study files and CSVs, read into checked objects. Private: nothing here is promised across releases."""

__all__: list[str] = []
