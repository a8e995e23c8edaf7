"""Normal noise that is correlated between the points of one schedule, over time or space."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..design.space import Space
from ..inputs.table import Table

_JITTER = 1e-8  # of the variance, so that a repeated point adds nothing and breaks nothing
# Of the distance in lengths.
_KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r),
    "gaussian": lambda r: np.exp(-0.5 * r**2),
}


class Correlation(NamedTuple):
    """Covariances are in units of the family's own variance. Points are whole rows of a design."""

    kernel: str
    columns: list[int]
    lengths: Floats
    nugget: float
    layout_columns: int

    @property
    def variance(self) -> float:
        return 1 + self.nugget + _JITTER

    def between(self, first: Floats, second: Floats) -> Floats:
        """(first, second), of different observations."""
        squares = np.zeros((len(first), len(second)))
        for k, length in zip(self.columns, self.lengths, strict=True):
            squares += ((first[:, k, None] - second[:, k]) / length) ** 2
        is_together = (first[:, None, : self.layout_columns] == second[:, : self.layout_columns]).all(axis=-1)
        return _KERNELS[self.kernel](np.sqrt(squares)) * is_together

    def among(self, points: Floats) -> Floats:
        return self.between(points, points) + (self.variance - 1) * np.eye(len(points))

    def whitening(self, points: Floats) -> Floats:
        """W, for which the noise of y W is independent."""
        return np.linalg.inv(np.linalg.cholesky(self.among(points))).T


def read_correlation(model: Table, space: Space) -> Correlation | None:
    if "correlation" not in model:
        return None
    table = model.table("correlation").allow("kernel", "over", "length", "nugget_sd")
    numeric = [name for name in space.one_arm.names if name not in space.labels]
    table.get("over", example='["time"]')
    names = [table.as_name("over", name, numeric, "a factor with numbers") for name in table.items("over")]
    table.get("length", example="the distance at which it has fallen far")
    lengths = table.numbers("length", positive=True)
    if len(lengths) not in (1, len(names)) or len(set(names)) < len(names):
        table.fail("length", "needs one number, or one for each factor in over. Name each of those once.")
    (sd,) = model.numbers("log_sd" if "log_sd" in model else "additive_sd", positive=True)
    nugget = (table.number("nugget_sd", 0.0, least=0) / sd) ** 2
    columns = list(map(space.names.index, names))
    kernel = table.choice("kernel", _KERNELS)
    return Correlation(kernel, columns, np.broadcast_to(lengths, len(names)), nugget, space.layout_columns)
