"""From the tables of a study to a problem, and which parts go together."""
