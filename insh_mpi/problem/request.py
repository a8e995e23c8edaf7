"""How the user wants a utility estimated."""

from typing import NamedTuple

from ..arrays import Floats


class Request(NamedTuple):
    """0 or empty where that is left to us."""

    estimator: str
    samples: int
    inner_samples: int
    tolerance: float
    bins: int
    histogram_range: Floats
