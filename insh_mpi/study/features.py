"""What a problem has, in the words of `combinations.py`."""

import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from ..arrays import distinct_rows
from ..design.space import Space
from ..errors import RunError
from ..estimators.binary_exchanges import has_few_binary_answers
from ..estimators.candidate_models import MOST_MODELS, Candidate, candidates_of, indicators
from ..estimators.information import Information, Pointwise
from ..estimators.linear import is_large_and_normal
from ..estimators.population.first_order import FirstOrder
from ..estimators.population.linear_mixed import is_linear_mixed
from ..estimators.process.chain_information import ChainInformation
from ..estimators.sums import has_modes_to_find
from ..goals.a_optimal import AOptimal
from ..goals.goal import FisherGoal, Goal
from ..goals.hypothesis import QUANTITY
from ..goals.information import InformationGain
from ..goals.power import Power
from ..goals.squared_error import SquaredError
from ..goals.steps import lacks_derivatives
from ..inputs.earlier import is_data_key
from ..inputs.matrices import is_information_key
from ..inputs.table import Table, match_name
from ..model.costly.trajectories import MAX_TIMES
from ..model.families import Normal
from ..model.family_table import family_names, noise_parameters
from ..model.model import Model
from ..model.population.population import MixedPopulation
from ..model.prior import Prior
from ..model.process.models import Process
from ..problem.problem import Problem, per_problem
from ..problem.request import Request
from ..seeds import Purpose, stream

_LEVEL_DRAWS = 64
_NO_INFORMATION = 1e-14  # of the most at any draw


def _those_that_hold(facts: Mapping[str, object]) -> frozenset[str]:
    return frozenset(name for name, holds in facts.items() if holds)


def _has_known_noise(model: Table) -> bool:
    sds = [*model.items("additive_sd"), *model.items("log_sd")]
    is_plain = set(family_names(model)) <= {"normal", "lognormal"} and len(model.items("family")) <= 1
    has_more = any(model.items("proportional_sd")) or any(x is not False for x in model.items("lower_limit"))
    return is_plain and len(sds) <= 1 and not has_more and not noise_parameters(model)


def declared_facts(table: Table, space: Space, prior: Prior, goal: Goal, request: Request) -> dict[str, object]:
    """Known before the model is built, let alone solved."""
    model = table.table("model", {})
    factor = space.factors[0]
    has_own_utility = "function" in table.table("utility", {})
    is_classical = isinstance(goal, FisherGoal)
    has_subjects_alike = "random" not in table
    has_data = any(is_data_key(table.table("prior"), key) for key in table.table("prior", {}).values)
    is_on_one_grid = len(space.factors) == 1 and not space.has_ties and factor.discrete
    has_information = any(is_information_key(table.table("prior"), key) for key in table.table("prior", {}).values)
    families = family_names(model)
    is_costly = "mean" in model and (model.flag("interpolate", False) or not model.flag("vectorized", True))
    is_flat = is_classical and bool(prior.nominal or not goal.prior_information)
    levels = math.prod(len(x.values) for x in indicators(prior).values())
    has_candidates = (
        is_flat and "mean" in model and not (is_costly or has_data or prior.rows) and 1 < levels <= MOST_MODELS
    )
    has_contrasts = goal.test and not goal.test.parameter
    leaves_between_points = "dropout" in model and "time_to_event" not in families
    has_recorded = "covariates" in table or leaves_between_points
    return {
        "utility.function": has_own_utility,
        "a model": not has_own_utility,
        "a field or an ensemble": not (has_own_utility or prior.names),
        "ordinary parameters": prior.names,
        "model.correlation": "correlation" in model,
        "noise other than one known additive sd": not _has_known_noise(model) or space.responses,
        "model.dropout": "dropout" in model,
        "a family other than normal": set(families) - {"normal"},
        "d_optimal, e_optimal or a test": (is_classical and not isinstance(goal, AOptimal))
        or "test" in table.table("utility", {}),
        "model.simulate": "simulate" in model,
        "a simulator without a likelihood": "simulate" in model and "log_likelihood" not in model,
        "model.reactions": "reactions" in model,
        "no reactions": "reactions" not in model,
        "a run that is followed in time": "reactions" in model and not model.flag("destructive", False),
        "model.trajectory": model.flag("trajectory", False),
        "event counts": "event_counts" in families or "time_to_event" in families,
        "times to an event": "time_to_event" in families,
        "several families": len(families) > 1,
        "a costly model": is_costly,
        "[covariates]": "covariates" in table,
        "covariates without [random]": "covariates" in table and has_subjects_alike,
        "dropout between points": leaves_between_points,
        "covariates or dropout": has_recorded,
        "prior.information": has_information,
        "candidate models": has_candidates,
        "one model": not has_candidates,
        "utility.test": goal.test,
        "a test of the quantity": goal.test and goal.test.parameter == QUANTITY and goal.quantity,
        "a multiple contrast test": has_contrasts,
        "other than local candidate models of plain data": not (has_candidates and has_subjects_alike)
        or len(prior.nominal) < len(prior.smooth_names)
        or has_recorded
        or has_information
        or "correlation" in model
        or len(families) > 1
        or not {"event_counts", "time_to_event", "categorical"}.isdisjoint(families),
        "an uncertain dispersion": any(match_name(str(name), prior.names) for name in model.items("dispersion")),
        "[random]": not has_subjects_alike,
        "subjects who are all alike": has_subjects_alike,
        "prior.data": has_data,
        "earlier data on reactions": has_data and "reactions" in model,
        "a flat prior": is_flat or goal.test,
        "nominal values": prior.nominal,
        "a spike among the draws": prior.rows and prior.rows.has_atoms,
        "nuisance parameters": prior.has_nuisance,
        "only discrete parameters of interest": prior.names and prior.is_a_choice,
        "a classical criterion": is_classical,
        "a goal read from posteriors": not is_classical,
        "squared error": isinstance(goal, SquaredError),
        "information as the goal": isinstance(goal, InformationGain),
        "a power as the goal": isinstance(goal, Power),
        "a discrete parameter to learn": prior.kept_levels and not is_classical,
        "utility.quantity": goal.quantity,
        "utility.interest": "interest" in table.table("utility", {}),
        "prior_information = false": not goal.prior_information,
        "the paper's ABC": request.tolerance and request.estimator == "abc",
        "no utility.tolerance": not request.tolerance,
        "first_order as the estimator": request.estimator == "first_order",
        "an estimator that skips the screen": has_subjects_alike and request.estimator not in ("auto", "laplace"),
        "points for each response": space.responses,
        "several factors in a point": (~space.one_arm.per_arm).sum() > 1,
        "pooled subjects": has_subjects_alike and space.has_subjects,
        "a design off one grid of times": not is_on_one_grid or len(factor.starts) > MAX_TIMES,
        "no smooth factor": not any(factor.smooth for factor in space.factors),
    }


def declared_features(table: Table, space: Space, prior: Prior, goal: Goal, request: Request) -> frozenset[str]:
    return _those_that_hold(declared_facts(table, space, prior, goal, request))


def _model_facts(model: Model) -> dict[str, object]:
    return {"reactions that are simulated": isinstance(model, Process) and not model.has_likelihood}


def model_features(model: Model) -> frozenset[str]:
    """Known once it is built."""
    return _those_that_hold(_model_facts(model))


def prepared_facts(problem: Problem) -> dict[str, object]:
    """Known once the prior is updated and any stand-in is built."""
    model = problem.model
    prior = problem.prior
    has_one_density = prior.size == 1 and prior.has_continuous
    is_classical = isinstance(problem.goal, FisherGoal)
    is_mixed = isinstance(problem.population, MixedPopulation)
    declared = declared_facts(problem.table, problem.space, prior, problem.goal, problem.request)
    return (
        declared
        | _model_facts(model)
        | {
            "data that are not counts": not model.has_derivatives or not model.likelihood.discrete,
            "data other than a few yes-or-no answers": not has_few_binary_answers(problem),
            "a family without a path derivative": not model.has_derivatives or not model.likelihood.has_sensitivity,
            "data other than plain normal ones": not model.has_derivatives
            or any(type(family) is not Normal for family in model.likelihood.families),
            "a prior with a spread": not prior.is_local,
            "points that depend on each other": not model.pointwise,
            "means that depend on other points": not model.separable,
            "a model solved in every score": model.solves_in_scores,
            "a costly mean solved in every score": model.solves_in_scores and model.has_derivatives,
            "a small or non-normal problem": not is_large_and_normal(problem),
            "other than a linear mixed model": not (
                is_mixed and is_classical and is_linear_mixed(problem, problem.probes)
            ),
            "a quantity that moves in steps": lacks_derivatives(problem.goal, prior),
            "several parameters, or a discrete one": not has_one_density,
            "candidate models that share one matrix": declared["one model"] and _has_models_of_their_own(problem),
            "rows of draws": prior.row_count,
            "no continuous parameter, or too many for a simulator": not has_modes_to_find(problem),
            "a gain by the chain rule": prior.names and not is_classical and problem.goal.readout(prior).terms > 1,
        }
    )


def _roughest(problem: Problem) -> type[Information]:
    if isinstance(problem.model, Process):
        return ChainInformation
    return FirstOrder if isinstance(problem.population, MixedPopulation) else Pointwise


def candidates_in(problem: Problem) -> list[Candidate]:
    """None, unless each has a matrix of its own."""
    return candidates_of(problem, _roughest(problem)) if "candidate models" in features_of(problem) else []


def _has_models_of_their_own(problem: Problem) -> bool:
    """Whether a target with no prior precision acts at some values of the discrete parameters, but not at others."""
    prior = problem.prior
    if not (prior.discrete and problem.has_flat_prior) or problem.goal.quantity or isinstance(problem.goal, Power):
        return False
    draws = prior.sample(_LEVEL_DRAWS, stream(0, Purpose.CHECK, 38))
    information = _roughest(problem)
    acts = np.zeros((len(draws), len(prior.smooth_names)), bool)
    for design in problem.probes[: 1 if problem.model.solves_in_scores else None]:
        with suppress(RunError):
            sizes = (information.roughly(problem, draws, design) ** 2).sum(axis=-1)
            acts |= sizes > _NO_INFORMATION * sizes.max(axis=0)
    levels = distinct_rows(draws.latent[:, : prior.discrete])[1]
    by_level = np.array([acts[levels == level].any(axis=0) for level in range(levels.max() + 1)])
    uneven = {name: 0 < sum(acting) < len(acting) for name, acting in zip(prior.smooth_names, by_level.T, strict=True)}
    return any(uneven[x] for x in prior.smooth_interest if x in prior.nominal or not problem.goal.prior_information)


@per_problem
def features_of(problem: Problem) -> frozenset[str]:
    return _those_that_hold(prepared_facts(problem))
