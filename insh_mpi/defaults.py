"""Constants that the command line needs before NumPy loads."""

DEFAULT_SEED = 1
METHODS = ("insh", "ace", "mcmc", "grid")
EXPERIMENTS = 200  # of a rehearsal
CONTRASTS = 10_000
REPEATS = 16
