"""The estimators by name: building one, whether it suits a study, and when to distrust it."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..model.models import MeanModel
from ..study.study import CheckedStudy
from .abc_histogram import HistogramAbc, bins_a_parameter
from .abc_neighbours import NeighbourAbc
from .custom import Custom
from .laplace import Laplace
from .posterior import AllOutcomes, SimulatedPosteriors
from .scoring import Estimator, Scoring

MAX_OUTCOMES = 2**20
_FEW_EFFECTIVE = 20
_FEW_NODES = 3
_ACCEPTED_A_CELL = 10
_COPIES = 6  # arrays alive at the peak, each with one float64 for every draw, point and channel

_BUILDERS: dict[str, Callable[[CheckedStudy, Scoring, int, np.random.Generator], Estimator]] = {
    "exact": AllOutcomes,
    "laplace": Laplace,
    "custom": Custom,
    "abc": lambda study, *rest: HistogramAbc(study, *rest) if study.goal.tolerance else NeighbourAbc(study, *rest),
}


def build(study: CheckedStudy, scoring: Scoring, points: int, rng: np.random.Generator) -> Estimator:
    return _BUILDERS.get(scoring.estimator, SimulatedPosteriors)(study, scoring, points, rng)


def obstacle(study: CheckedStudy, estimator: str, points: int) -> str | None:
    """Why the estimator cannot serve this study, if it cannot."""
    model, kind = study.model, study.goal.kind
    if model is None:
        return None if estimator == "custom" else "does not apply to utility.function"
    if kind in ("d_optimal", "a_optimal") and estimator != "laplace":
        return f"cannot estimate {kind}, which is defined by the Fisher information"
    if estimator in ("exact", "importance", "laplace") and not isinstance(model, MeanModel):
        return "needs model.mean and a family"
    if estimator != "abc" and not isinstance(model, MeanModel) and not model.has_likelihood:
        return "needs model.log_likelihood"
    if estimator == "abc" and study.goal.tolerance and kind != "information":
        return "estimates only information when utility.tolerance is set"
    if estimator == "quadrature" and study.prior.size > 1:
        return "needs a prior with one uncertain parameter"
    if estimator == "exact" and isinstance(model, MeanModel):
        if model.likelihood.outcome_count(points) > MAX_OUTCOMES:
            return f"needs data with at most {MAX_OUTCOMES:,} possible outcomes"
        if study.has_nuisance and kind == "information":
            return "cannot leave out nuisance parameters"
    return None


def has_gradient(study: CheckedStudy, scoring: Scoring) -> bool:
    model = study.model
    if not isinstance(model, MeanModel) or not model.pointwise or not any(x.smooth for x in study.space.factors):
        return False
    if scoring.estimator == "laplace":
        return True
    return study.goal.kind == "information" and scoring.estimator != "abc" and model.fresh_draws_are_cheap


def distrust(study: CheckedStudy, scoring: Scoring, effective: float) -> str | None:
    """A warning, where too few draws stand behind the posteriors."""
    name = scoring.estimator
    if name == "abc" and study.goal.tolerance:
        if effective < _ACCEPTED_A_CELL * bins_a_parameter(study) ** study.parameter_count:
            return (
                f"ABC accepts too few simulations (typically {effective:.3g} a dataset), so its histograms are sparse "
                "and it overstates the gain. Use the auto estimator, or raise utility.samples or utility.tolerance."
            )
    elif name == "laplace" and study.goal.kind in ("information", "squared_error"):
        return "laplace is an approximation, and the standard error leaves its error out. Check it with auto."
    elif effective < (_FEW_NODES if name in ("quadrature", "exact") else _FEW_EFFECTIVE):
        remedy = "Raise" if study.goal.estimator == "auto" else "Use the auto estimator, or raise"
        return (
            f"too few effective inner draws (typically {effective:.3g} a dataset), so the {name} estimate is biased by "
            f"more than its standard error shows. {remedy} utility.inner_samples."
        )
    elif study.model and study.prior.row_count and (name == "importance" or study.has_nuisance):
        return (
            "the rows of prior.draws cannot resolve these posteriors, so a Gaussian copula fitted to them stands in. "
            "It keeps their marginals and correlations, but no curved dependence."
        )
    return None


def check_memory(study: CheckedStudy, scoring: Scoring, points: int, ranks_here: int = 1) -> None:
    if study.model is None:
        return
    channels = study.model.likelihood.channels if isinstance(study.model, MeanModel) else 1
    draws = scoring.samples * (study.prior.size + 1 if scoring.estimator == "laplace" else 1) + scoring.inner
    needed = ranks_here * 8 * draws * (_COPIES * channels * points + 3 * study.prior.size)
    if scoring.estimator == "importance":
        needed += ranks_here * 8 * _COPIES * min(scoring.samples, 256) * scoring.inner * study.prior.size
    if needed > (available := available_memory()):
        raise InputError(
            f"{study.table.where('utility.samples')}: scoring {points} points with {scoring} needs about "
            f"{needed / 1e9:.1f} GB on this machine, which has {available / 1e9:.1f} GB available. "
            "Lower utility.samples, utility.inner_samples or the number of ranks."
        )


def available_memory() -> float:
    """The least of the machine's memory, the container's limit and SLURM's grant."""
    limits = [math.inf, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or math.inf)
    return min(limits)
