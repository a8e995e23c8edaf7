"""Models that are a table of runs at every candidate: a stored ensemble, or a field that is solved into one."""
