"""A test's power from simulated trials, each fitted by maximum likelihood and tested as it would be."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, transposed
from ..errors import RunError
from ..estimators.fisher_prior import known_precision, root_of
from ..estimators.information import Pointwise
from ..model.failures import recording
from ..model.prior import Draws
from ..posterior.draws import Datasets
from ..posterior.fisher_scoring import Limits, fisher_scoring
from ..problem.problem import Problem

_TRIALS = (500, 4096)  # the fewest that are worth it, and the most
_MOST_VALUES = 2**22  # trials × (parameters + 1) × observations
_WIDE = 1e3  # standard errors in a unit of the coordinates, on which Fisher scoring's own prior is then flat
_STEP = 0.01 / _WIDE
_LIMITS = Limits(steps=30, converged=1e-4, longest=3 / _WIDE)


class Simulated(NamedTuple):
    power: float
    standard_error: float
    trials: int


class _Trials:
    """Each has coordinates about its true parameters, in which its expected information is round."""

    def __init__(self, problem: Problem, design: Floats, count: int, rng: np.random.Generator) -> None:
        self._problem = problem
        self._design = design
        self._data, _, self._truth = Datasets(problem, count, len(design), rng, True, False).simulate(design)
        known = known_precision(problem)
        earlier = np.linalg.solve(known.axes.T, root_of(known.of_data))
        roots = Pointwise.roughly(problem, self._truth, design)
        information = roots @ transposed(roots) + earlier @ earlier.T
        self._axes = _WIDE * transposed(np.linalg.inv(np.linalg.cholesky(information)))
        # An earlier study is simulated too, as normal estimates with its information.
        self._earlier = transposed(self._axes) @ earlier
        self._earlier_noise = rng.standard_normal((count, len(earlier)))
        self._moves = np.vstack([np.zeros(len(earlier)), _STEP * np.eye(len(earlier))])

    def _around(self, rows: Ints, points: Floats) -> Draws:
        """Move after move."""
        changes = np.einsum("tpq,mtq->pmt", self._axes[rows], points + self._moves[:, None])
        values = {name: np.tile(value[rows], (len(self._moves), 1)) for name, value in self._truth.values.items()}
        for name, change in zip(self._problem.prior.smooth_names, changes, strict=True):
            values[name] = values[name] + change.reshape(-1, 1)
        return Draws.of_values(values)

    def linearise(self, rows: Ints, points: Floats) -> tuple[Floats, Floats, Floats]:
        model = self._problem.model
        likelihood = model.likelihood_at(self._design)
        states = model.state(self._design, self._around(rows, points))
        states = states.reshape(len(states), len(self._moves), len(rows), -1)
        changes = likelihood.in_noise_sds(states[:, :1], states[:, 1:] - states[:, :1]) / _STEP
        roots = np.concatenate([*changes.swapaxes(1, 2), self._earlier[rows]], axis=-1)
        misses = self._earlier_noise[rows] - np.einsum("tp,tpk->tk", points, self._earlier[rows])
        residuals = np.hstack([*likelihood.residuals(self._data[:, rows], states[:, 0]), misses])
        fits = likelihood.log_likelihood(self._data[:, rows], states[:, 0]) - 0.5 * (misses**2).sum(axis=1)
        return np.where(np.isfinite(roots).all(axis=(1, 2)), fits, np.nan), roots, residuals

    def estimates(self) -> tuple[Floats, Floats]:
        """Of the tested parameter, and their standard errors."""
        problem = self._problem
        count, size = self._earlier_noise.shape
        fit = fisher_scoring(self.linearise, np.zeros((count, size)), 1.0, _LIMITS)
        values = problem.goal.targets(problem.prior, self._around(np.arange(count), fit.points)).reshape(-1, count)
        gradients = (values[1:] - values[0]).T[..., None] / _STEP
        return values[0], np.sqrt((gradients * np.linalg.solve(fit.precisions, gradients)).sum(axis=(1, 2)))


def simulated_power(problem: Problem, design: Floats, rng: np.random.Generator) -> Simulated | None:
    """None where that would take long, or some parameter cannot be fitted."""
    count = min(_TRIALS[1], _MOST_VALUES // ((problem.prior.size + 1) * problem.model.channels * len(design)))
    if count < _TRIALS[0]:
        return None
    assert problem.goal.test is not None
    try:
        with recording(), np.errstate(all="ignore"):
            power = float(problem.goal.test.rejects(*_Trials(problem, design, count, rng).estimates()).mean())
    except (RunError, np.linalg.LinAlgError):
        return None
    return Simulated(power, (power * (1 - power) / count) ** 0.5, count)
