"""All random effects together, as a map from independent standard normal numbers, and a class, to their values."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, digits_to_resolve
from ...inputs.table import Table, fold, is_list
from ...seeds import Purpose, stream
from ..fitted.rows import describe_values
from ..prior import Prior
from .variables import Values, Variable, read_variables

MAX_EFFECTS = 30
MAX_CLASSES = 16
_MOST_LOG_SD = 4.5  # beyond it, a percentage was surely meant
_CHECKED_DRAWS = 2048
_SCORES = special.ndtri((np.arange(4000) + 0.5) / 4000)


class RandomEffects:
    """Parameters are arrays of one shape S, or that broadcast to it. `normal` is (*S, effect).

    A class is one combination of the categorical variables' values.
    """

    def __init__(self, table: Table, prior: Prior) -> None:
        sample = prior.sample(_CHECKED_DRAWS, stream(0, Purpose.CHECK, 28)).values
        draws = {name: sample[name][:, 0] for name in prior.names}
        entries = [name for name in table.values if fold(name) != "correlations"]
        variables = [x for name in entries for x in read_variables(table, name, prior.fixed, draws)]
        self.smooth = [variable for variable in variables if variable.categories is None]
        self._discrete = [variable for variable in variables if variable.categories is not None]
        self.names = [variable.name for variable in variables]
        self.size = len(self.smooth)
        counts = [len(variable.levels(draws)[0]) for variable in self._discrete]
        if not variables or self.size > MAX_EFFECTS or math.prod(counts) > MAX_CLASSES:
            table.fail(
                "", f"needs 1 to {MAX_EFFECTS} variables, whose categories make at most {MAX_CLASSES} combinations."
            )
        self._levels = np.array(list(itertools.product(*map(range, counts))), int)
        self.classes = len(self._levels)
        self._correlations = [self._read_pair(table, entry, prior) for entry in table.items("correlations")]
        self.parameters = {name for variable in variables for name in variable.parameters}
        self.parameters |= {value for *_, value in self._correlations if isinstance(value, str)}
        self.spreads = list(dict.fromkeys(name for variable in self.smooth for name in variable.spreads))
        self.correlated = {value: (i, j) for i, j, value in self._correlations if isinstance(value, str)}
        # Those with a known distribution may have been meant as covariates.
        self.known = [variable for variable in variables if not variable.parameters]
        self.categorical_names = [variable.name for variable in self._discrete]
        # A change in any other can be undone by a change of `normal`, as `holding` gives it.
        self.uncentred = {name for variable in variables if not variable.is_gaussian for name in variable.parameters}
        self._check(table, draws)

    def _read_pair(self, table: Table, entry: Any, prior: Prior) -> tuple[int, int, float | str]:
        if not is_list(entry) or len(entry) != 3 or entry[0] == entry[1]:
            table.fail("correlations", f'holds {entry!r}. Write [["first", "second", 0.5], ...], or a name for 0.5.')
        names = [variable.name for variable in self.smooth]
        i, j = (names.index(table.as_name("correlations", x, names, "a continuous random effect")) for x in entry[:2])
        if not isinstance(entry[2], str):
            return i, j, table.as_number("correlations", entry[2], -1, 1)
        name = table.as_name("correlations", entry[2], prior.all_names, "a parameter of the prior")
        return i, j, prior.fixed.get(name, name)

    def _check(self, table: Table, draws: dict[str, Floats]) -> None:
        try:
            self.mixing(draws)
        except np.linalg.LinAlgError:
            table.fail(
                "correlations",
                "must always lie between -1 and 1, and be positive definite. Weaken them or their priors.",
            )
        for variable in self.smooth:
            if variable.kind == "lognormal" and np.median(sd := variable.centre_and_sd(draws)[1]) > _MOST_LOG_SD:
                table.fail(variable.name, f"has a log_sd of {np.median(sd):g}. For a CV of 35%, write about 0.34.")
            if not np.all(variable.at(draws, np.ones(1)) >= variable.at(draws, -np.ones(1))):
                table.fail(
                    variable.name, "is no distribution at some draws of the prior. Narrow the priors of its keys."
                )

    def mixing(self, parameters: Values) -> Floats:
        """The Cholesky factor of the correlations of the variables' normal scores, as (..., effect, effect)."""
        values = [parameters[value] if isinstance(value, str) else value for *_, value in self._correlations]
        matrix = np.tile(np.eye(self.size), (*np.broadcast_shapes(*map(np.shape, values)), 1, 1))
        for (i, j, _), value in zip(self._correlations, values, strict=True):
            matrix[..., i, j] = matrix[..., j, i] = value
        return np.linalg.cholesky(matrix) if values else matrix

    def at(self, parameters: Values, normal: Floats, classes: Ints | int = 0) -> dict[str, Floats]:
        scores = np.einsum("...ij,...j->...i", self.mixing(parameters), normal) if self._correlations else normal
        values = {variable.name: variable.at(parameters, scores[..., k]) for k, variable in enumerate(self.smooth)}
        for variable, levels in zip(self._discrete, self._levels.T, strict=True):
            values[variable.name] = np.choose(levels[classes], variable.levels(parameters)[0])
        return values

    def probabilities(self, parameters: Values) -> Floats:
        """(..., class)."""
        probabilities = np.ones(self.classes)
        for variable, levels in zip(self._discrete, self._levels.T, strict=True):
            own = np.stack(np.broadcast_arrays(*variable.levels(parameters)[1]), axis=-1)
            probabilities = probabilities * own[..., levels]
        return probabilities

    def pick_classes(self, parameters: Values, uniform: Floats) -> Ints:
        return (self.probabilities(parameters).cumsum(axis=-1)[..., :-1] < uniform[..., None]).sum(axis=-1)

    def holding(self, before: Values, after: Values, count: int) -> tuple[Floats, Floats]:
        """`shift + matrix @ normal` gives every Gaussian variable, under `after`, the value it had under `before`."""
        shifts = np.zeros((count, self.size, 1))
        ratios = np.ones((count, self.size, 1))
        for k, variable in enumerate(self.smooth):
            if variable.is_gaussian:
                old_centre, old_sd = variable.centre_and_sd(before)
                centre, sd = variable.centre_and_sd(after)
                shifts[:, k, 0] = (old_centre - centre) / sd
                ratios[:, k, 0] = old_sd / sd
        unmixing = np.linalg.inv(self.mixing(after))
        return (unmixing @ shifts)[..., 0], unmixing @ (ratios * self.mixing(before))

    def describe(self, typical: Values) -> list[str]:
        """Between subjects, at typical parameters."""
        lines = [f"{variable.name}: {_spread(variable, typical)}" for variable in self.smooth]
        for variable in self._discrete:
            values, probabilities = map(np.array, variable.levels(typical))
            lines.append(f"{variable.name}: {describe_values(values, probabilities, discrete=True)}")
        return lines


def _spread(variable: Variable, typical: Values) -> str:
    values = variable.at(typical, _SCORES)
    lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975])
    if variable.kind == "lognormal":
        sd = variable.centre_and_sd(typical)[1]
        spread = f"CV {100 * np.sqrt(np.expm1(sd**2)):.3g}% (log_sd {sd:.3g})"
    else:
        spread = f"sd {variable.centre_and_sd(typical)[1] if variable.is_gaussian else values.std():.3g}"
    median = median if abs(median) > 1e-9 * (upper - lower) else 0.0
    digits = max(3, digits_to_resolve(median, (upper - lower) / 10))
    return f"median {median:.{digits + 1}g}, {spread}, 95% of subjects from {lower:.{digits}g} to {upper:.{digits}g}"
