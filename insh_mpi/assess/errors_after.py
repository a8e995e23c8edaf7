"""Each parameter's sd before and after an experiment."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..errors import UnusableOutputError
from ..estimators.estimator import DesignJob, Scoring
from ..executor import executor
from ..history.assessment import Assessment
from ..inputs.vectors import element_name, whole_name
from ..problem.problem import Problem
from ..quasi_random import normals
from ..seeds import Purpose, stream

_PRIOR_DRAWS = 2**14
_PARTS = 4  # whatever the number of ranks
_NO_SIZE = 2e-3  # prior sds, within which a mean counts as 0


def _sds(problem: Problem, scoring: Scoring, design: Floats, task: Floats) -> tuple[Floats, str]:
    rng = stream(0, Purpose.ESTIMATE, int(task[0]), 1)
    try:
        with np.errstate(all="ignore"):
            return scoring.estimator.expected_sds(problem, scoring, design, rng), ""
    except (UnusableOutputError, np.linalg.LinAlgError):  # the estimate reports a model that fails
        return np.empty(0), ""


def _sds_in_parts(problem: Problem, design: Floats, scoring: Scoring) -> list[Floats]:
    is_exact = (problem.prior.is_local and scoring.method.is_cheap) or not problem.prior.names
    parts = np.arange(1.0 if is_exact else _PARTS)[:, None]
    done = executor().run(problem, DesignJob("sds", _sds, scoring, design), parts, "working out the errors")
    return [result.values for result in done if len(result.values)]


def errors_after(
    problem: Problem, design: Floats, scoring: Scoring, known: Floats, assessment: Assessment
) -> Assessment:
    """They are added to the `assessment`. The sds are worked out unless they are `known`."""
    prior = problem.prior
    sds = [known] if len(known) else _sds_in_parts(problem, design, scoring)
    if not sds:
        return assessment
    means, before = _before(problem)
    after, correlations = np.split(np.mean(sds, axis=0), [len(means)])
    rse = 100 * after / np.where(means == 0, np.nan, np.abs(means))
    names = list(problem.model.reported_names) or reported_names(prior.names, len(means))
    order = [*map(names.index, prior.in_given_order), *range(len(prior.names), len(names))]

    def named(numbers: Floats) -> dict[str, float]:
        return {names[k]: float(numbers[k]) for k in order}

    assessment = replace(
        assessment, means=named(means), sd_before=named(before), sd_after=named(after), rse_percent=named(rse)
    )
    if len(correlations):
        known_sds = np.where(np.isfinite(after), after, np.nan)
        covariance = np.outer(known_sds, known_sds) * correlations.reshape(len(means), -1)
        assessment = replace(assessment, covariance={names[k]: named(covariance[k]) for k in order})
    if scoring.method.shrinkage is None:
        return assessment
    with np.errstate(all="ignore"):
        shares = scoring.method.shrinkage(problem, scoring, design, stream(0, Purpose.ESTIMATE, 0, 2))
    return replace(assessment, shrinkage_percent=shares)


def _before(problem: Problem) -> tuple[Floats, Floats]:
    """Means and sds under the prior. Draws miss a heavy tail, so they serve only where the prior knows no better."""
    prior = problem.prior
    if not prior.names:
        means, sds = problem.model.reported_before()
        return np.where(np.abs(means) < _NO_SIZE * sds, 0, means), sds
    draws = prior.draws(normals(_PRIOR_DRAWS, prior.size, np.random.default_rng(0), True))
    values = problem.goal.reported_values(prior, draws)
    varies = np.ptp(values, axis=0) > 0
    means = values.mean(axis=0)
    sds = values.std(axis=0)
    no_size = _NO_SIZE * sds
    smooth = [prior.names.index(name) for name in prior.smooth_names]
    means[smooth] = prior.means()
    sds[smooth] = np.sqrt(np.diag(prior.covariance()))
    means[np.abs(means) < no_size] = 0
    return np.where(varies, means, values[0]), np.where(varies, sds, np.nan)


def reported_names(parameters: list[str], count: int) -> list[str]:
    stem = "utility.quantity" if any(whole_name(name) == "quantity" for name in parameters) else "quantity"
    quantities = count - len(parameters)
    return [*parameters, *(stem if quantities == 1 else element_name(stem, [k]) for k in range(quantities))]
