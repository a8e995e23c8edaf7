"""Search algorithms, free of MPI, files and printing. Private: nothing here is promised across releases."""

__all__: list[str] = []
