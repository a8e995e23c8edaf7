"""Constants that the command line needs before NumPy loads."""

DEFAULT_SEED = 1
METHODS = ("insh", "ace", "mcmc", "grid")
REPEATS = 16
