"""Picking the estimator and its sizes for a design, from the family, the size and a small pilot."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Floats, power_of_two
from ..errors import InputError, UnusableOutputError
from ..model.families import Normal
from ..model.models import MeanModel
from ..posterior.shared_draws import Posteriors
from ..seeds import Purpose, stream
from ..study.study import CheckedStudy
from .estimators import obstacle
from .posterior import SimulatedPosteriors
from .scoring import Scoring

_LISTED_OUTCOMES = 4096
_PILOT_DATASETS = 256
_PILOT_DRAWS = 16384
_WANTED_EFFECTIVE = 100
_NEAR_NORMAL = 0.85  # share of importance draws that are effective when a posterior is close to normal
_WANTED_ROWS = 50
_WANTED_ERROR = 0.005  # of one repeat, were its draws independent
_WANTED_NODES = 8
_MAX_NODES = 8192
_MAX_INNER = 2**17
_MAX_INNER_VALUES = 2**22  # draws × points × channels
_PAPER = {"nested": 20_000, "abc": 50_000}


def choose_scoring(study: CheckedStudy, design: Floats) -> Scoring:
    """The study's own estimator and sizes where it gives them, and ours where it does not."""
    goal = study.goal
    if goal.estimator == "auto" or goal.kind == "custom":
        scoring = _accurate_scoring(study, design)
    elif problem := obstacle(study, goal.estimator, len(design)):
        raise InputError(f"{study.table.where('utility.estimator')} '{goal.estimator}' {problem}. Use auto.")
    else:
        scoring = _sized(study, goal.estimator, design)
    same_inner = goal.samples if scoring.estimator in ("nested", "exact") else 0
    inner = (goal.inner_samples or same_inner or scoring.inner) if scoring.inner else 0
    if scoring.estimator in ("exact", "quasi") and study.prior.is_rows and not study.has_nuisance:
        inner = min(inner, study.prior.row_count)
    return replace(scoring, samples=goal.samples or scoring.samples, inner=inner)


def opening_scoring(study: CheckedStudy) -> Scoring:
    """For a search that has no good design yet to pilot on."""
    for design in study.probes[:-1]:
        with suppress(UnusableOutputError):
            return choose_scoring(study, design)
    return choose_scoring(study, study.probes[-1])


def plain_scoring(study: CheckedStudy, samples: int) -> Scoring:
    """For ACE, whose test needs independent draws: the nested estimator, unless the study names or needs another."""
    if study.goal.estimator == "auto" and not obstacle(study, "nested", study.space.points):
        return Scoring("nested", samples, samples)
    scoring = opening_scoring(study)
    # A call of a user's utility may already average many draws, so one call stands for 500.
    return scoring.with_samples(max(2, samples // 500) if scoring.estimator == "custom" else samples)


def trusted_scoring(study: CheckedStudy, design: Floats) -> Scoring:
    """For every figure we report, whatever estimator the search was told to use."""
    return choose_scoring(study, design) if study.goal.estimator == "auto" else _accurate_scoring(study, design)


def _accurate_scoring(study: CheckedStudy, design: Floats) -> Scoring:
    """One repeat of the best estimator we have."""
    model, prior, points = study.model, getattr(study, "prior", None), len(design)
    if model is None or prior is None:
        return Scoring("custom", 16)
    if study.goal.kind in ("d_optimal", "a_optimal"):
        if problem := obstacle(study, "laplace", points):
            raise InputError(f"{study.table.where('utility.goal')} {problem}. Choose information or squared_error.")
        return _sized(study, "laplace", design)
    if not isinstance(model, MeanModel):
        name = (
            "abc" if not model.has_likelihood else "quadrature" if prior.size == 1 and not prior.row_count else "quasi"
        )
        return _sized(study, name, design)
    if model.likelihood.outcome_count(points) <= _LISTED_OUTCOMES and not obstacle(study, "exact", points):
        return _sized(study, "exact", design)
    if prior.size == 1 and not prior.row_count:
        scoring = _sized(study, "quadrature", design)
        return scoring if scoring.inner < _MAX_NODES else _sized(study, "importance", design)
    return _sized(study, "importance" if _needs_importance(study, model, design) else "quasi", design)


def _pilot(study: CheckedStudy, estimator: str, inner: int, design: Floats) -> tuple[Posteriors, float]:
    scoring = Scoring(estimator, _PILOT_DATASETS, inner)
    posteriors = SimulatedPosteriors(study, scoring, len(design), stream(0, Purpose.CHECK, 2)).pilot(design)
    return posteriors, float(1 / np.mean(1 / posteriors.effective))


def _most_inner(study: CheckedStudy, points: int) -> int:
    if not isinstance(study.model, MeanModel):
        return 2**13  # a user's log-likelihood costs far more a pair than the kernel
    if not study.model.fresh_draws_are_cheap:
        return 2**14
    return min(_MAX_INNER, power_of_two(_MAX_INNER_VALUES / (points * study.model.likelihood.channels)))


def _needs_importance(study: CheckedStudy, model: MeanModel, design: Floats) -> bool:
    """Shared draws cannot miss a mode, so they are kept wherever they resolve the posteriors well enough."""
    draws = min(_PILOT_DRAWS, _most_inner(study, len(design)))
    if study.prior.row_count:  # more inner draws than rows would only repeat them
        return _pilot(study, "quasi", min(study.prior.row_count, _MAX_INNER), design)[1] < _WANTED_ROWS
    shared, effective = _pilot(study, "quasi", draws, design)
    if effective >= _WANTED_EFFECTIVE:
        return False
    if effective < 4 or effective * _most_inner(study, len(design)) / draws < (
        30 if model.fresh_draws_are_cheap else 8
    ):
        return True
    if not model.fresh_draws_are_cheap or not any(isinstance(family, Normal) for family in model.likelihood.families):
        return False
    own, own_effective = _pilot(study, "importance", 128, design)
    well_resolved = shared.effective > 10
    missed = np.mean((shared.log_evidence - own.log_evidence)[well_resolved]) if well_resolved.any() else 0
    return bool(own_effective > _NEAR_NORMAL * 128 and missed < 0.02)


def _sized(study: CheckedStudy, estimator: str, design: Floats) -> Scoring:
    points, fast = len(design), isinstance(study.model, MeanModel)
    if estimator == "nested":
        return Scoring("nested", _PAPER["nested"], _PAPER["nested"])
    if estimator == "abc":
        return Scoring("abc", _PAPER["abc"] if study.goal.tolerance else 8192)
    if estimator == "laplace":
        return Scoring("laplace", 2048)
    if estimator == "importance":
        effective = _pilot(study, "importance", 128, design)[1]
        return Scoring("importance", 512, min(1024, max(128, power_of_two(128 * 50 / effective))))
    if estimator in ("exact", "quadrature") and study.prior.size == 1 and not study.prior.row_count:
        nodes = 128
        while nodes < _MAX_NODES and _pilot(study, "quadrature", nodes, design)[1] < _WANTED_NODES:
            nodes *= 2
        return Scoring(estimator, 4096 if fast else 1024, nodes)
    most = _most_inner(study, points)
    draws = min(_PILOT_DRAWS, most)
    pilot, effective = _pilot(study, "quasi", draws, design)
    wanted = power_of_two(2 * draws * _WANTED_EFFECTIVE / effective)
    inner = min(most, max(wanted, 16384 if estimator == "exact" else 4096 if fast else 1024))
    if study.prior.is_rows and study.prior.row_count <= _MAX_INNER:
        inner = study.prior.row_count
    costly = not fast or (study.has_nuisance and study.goal.kind == "information")
    samples = power_of_two(np.clip((pilot.gain.std() / _WANTED_ERROR) ** 2, 2048, 8192))
    return Scoring(estimator, 1024 if costly else samples, inner)


def gradient_scoring(scoring: Scoring) -> Scoring:
    """The small, noisy version of a scoring that one step of refinement uses."""
    if scoring.estimator == "importance":
        return Scoring("importance", 128, 32)
    if scoring.estimator == "quadrature":
        return Scoring("quadrature", 512, scoring.inner)
    return Scoring("quasi", 512, min(scoring.inner, 2048))
