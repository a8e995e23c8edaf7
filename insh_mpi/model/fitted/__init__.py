"""A prior given as the rows of an earlier fit, and the density that stands in where they are too few."""
