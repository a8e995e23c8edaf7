"""Which parts go together. Each name is a feature of `features.py`, and docs/combinations.md is tested against this."""

from typing import NamedTuple

from ..errors import InputError
from ..estimators.abc.histogram import HISTOGRAMS
from ..estimators.abc.neighbours import NEIGHBOURS
from ..estimators.abc.neural import NEURAL
from ..estimators.candidate_models import MOST_MODELS, over_candidates
from ..estimators.custom import CUSTOM
from ..estimators.ensemble.methods import GAUSSIAN, RUN_BY_RUN
from ..estimators.fisher import CLASSICAL, LAPLACE
from ..estimators.linear import LINEAR
from ..estimators.population.exact_information import EXACT_INFORMATION, EXACT_INFORMATION_LOCAL
from ..estimators.population.first_order import FIRST_ORDER, FIRST_ORDER_SCREEN
from ..estimators.population.linear_mixed import LINEAR_MIXED
from ..estimators.population.normal_posterior import NORMAL_POSTERIOR, POPULATION_LAPLACE
from ..estimators.population.tabulated import TABULATED
from ..estimators.population.whole_trials import WHOLE_TRIALS
from ..estimators.process.chain_information import CHAIN_INFORMATION, CHAIN_LAPLACE
from ..estimators.process.chain_sum import CHAIN_SUM
from ..estimators.sums import EXACT, EXACT_ON_A_GRID, IMPORTANCE, NESTED, QUADRATURE, QUASI, ROW_BY_ROW
from ..inputs.table import Table
from ..model.costly.trajectories import MAX_TIMES
from ..model.process.states import MOST_STATES
from ..problem.problem import Problem
from .features import features_of

Never = tuple[str, ...]  # features that rule something out
_RUNS = "a field or an ensemble"
_NO_PRIOR = ("utility.function", _RUNS)


# Two features that never go together: the key to name with the reason, and the nearest thing that works.
CONFLICTS = {
    ("[random]", "model.simulate"): (
        "random needs model.mean and a family. A simulator can draw each subject's values itself, from rng."
    ),
    ("[random]", "model.reactions"): (
        "random needs model.mean and a family. Let model.initial draw each subject's kind, as a species of its own."
    ),
    ("prior.data", "reactions that are simulated"): (
        f"prior.data needs a likelihood, and model.reactions reach more than {MOST_STATES:,} states. "
        "Fit the data yourself, and give prior.draws."
    ),
    ("a classical criterion", "reactions that are simulated"): (
        f"utility.goal is defined by the Fisher information, and model.reactions reach more than {MOST_STATES:,} "
        "states. Choose information or squared_error, with a distribution for every parameter."
    ),
    ("earlier data on reactions", "a flat prior"): (
        "prior.data on model.reactions can only update a prior. Give every parameter a distribution, and keep "
        "prior_information."
    ),
    ("model.reactions", "points for each response"): (
        "model.observe is counted at every point, so design.points cannot name responses. Give it a number."
    ),
    ("a run that is followed in time", "several factors in a point"): (
        'model.reactions follow one run through its times. Give any other factor per = "arm", or set '
        "model.destructive = true if each point is a fresh run."
    ),
    ("prior.data", "[random]"): (
        "prior.data cannot go with [random]. Fit the earlier subjects yourself, and give prior.draws."
    ),
    ("prior.data", "a simulator without a likelihood"): (
        "prior.data needs a likelihood, to update the prior. Add model.log_likelihood."
    ),
    ("a classical criterion", "model.simulate"): (
        "utility.goal is defined by the Fisher information, which needs model.mean and a family. "
        "Give those, or choose information or squared_error, with a distribution for every parameter."
    ),
    ("a classical criterion", "only discrete parameters of interest"): (
        "utility.goal needs a continuous parameter of interest. Choose information or squared_error."
    ),
    ("a classical criterion", "candidate models that share one matrix"): (
        "utility.goal cannot be met, because the information is singular where a candidate model lacks a parameter. "
        f"Each gets its own matrix only with a vectorized model.mean, at most {MOST_MODELS} models, and no prior.draws "
        "or prior.data. Else give those parameters distributions and keep prior_information."
    ),
    ("a classical criterion", "a quantity that moves in steps"): (
        "utility.quantity moves in steps, or not at all, as the continuous parameters change, and utility.goal needs "
        'its derivatives. Set goal = "squared_error", with a distribution for every parameter, or make it smooth.'
    ),
    ("a goal read from posteriors", "nominal values"): (
        "utility.goal needs a distribution for every parameter, and some are nominal. "
        'Give them one, or set goal = "d_optimal", "a_optimal" or "e_optimal".'
    ),
    ("a goal read from posteriors", "prior_information = false"): (
        'utility.prior_information needs goal = "d_optimal", "a_optimal" or "e_optimal". Set one, or remove this key.'
    ),
    ("utility.quantity", "information as the goal"): (
        'utility.quantity needs goal = "squared_error", or a classical criterion. Set one, or remove the quantity.'
    ),
    ("utility.quantity", "utility.interest"): (
        "utility.interest has no meaning beside utility.quantity. Remove one of them."
    ),
    ("the paper's ABC", "squared error"): (
        "utility.estimator 'abc' estimates only information when utility.tolerance is set. Use auto."
    ),
    ("model.simulate", "points for each response"): (
        "model.simulate has one kind of data, so design.points cannot name responses. Give it a number."
    ),
    ("model.trajectory", "a design off one grid of times"): (
        f"model.trajectory needs a design without arms whose one factor is time, with at most {MAX_TIMES:,} allowed "
        "values. Give that factor a step or a list of values, or remove trajectory."
    ),
    ("event counts", "several factors in a point"): (
        'model.family needs one list of times. Give any other factor per = "arm".'
    ),
    ("event counts", "points for each response"): "model.family needs one list of times. Give design.points a number.",
    ("an uncertain dispersion", "pooled subjects"): (
        "model.dispersion is uncertain, so the counts of an arm's subjects cannot be pooled into totals. "
        "Give a number, or use more points in place of subjects."
    ),
    ("times to an event", "several families"): (
        "model.family can have time_to_event only alone. Beside another response, use event_counts at your visits."
    ),
    ("times to an event", "a costly model"): (
        "model.family is time_to_event, which needs a vectorized model.mean. Else use event_counts at many times."
    ),
    ("times to an event", "prior.data"): (
        "prior.data cannot hold times to an event. Fit them yourself, and give prior.draws or prior.information."
    ),
    ("[covariates]", "model.simulate"): (
        "covariates need model.mean and a family. A simulator can draw them from rng, and return them with its data."
    ),
    ("[covariates]", "model.reactions"): (
        "covariates need model.mean and a family. Give each kind of subject an arm of its own."
    ),
    ("covariates or dropout", "a goal read from posteriors"): (
        "utility.goal must be defined by the Fisher information, to go with covariates or dropout. Set goal = "
        '"d_optimal" in place of information, or "a_optimal" in place of squared_error.'
    ),
    ("[covariates]", "prior.data"): (
        "prior.data cannot hold covariates. Fit the data yourself, and give prior.draws or prior.information."
    ),
    ("covariates without [random]", "a costly model"): (
        "covariates need a vectorized model.mean, unless the study has [random]. Else give each typical value an arm."
    ),
    ("prior.information", "a goal read from posteriors"): (
        "prior.information adds to a classical criterion. Set one as utility.goal, or give the earlier study's "
        "estimates and their errors as the prior."
    ),
    ("prior.information", "candidate models"): (
        "prior.information belongs to one model. State the earlier study as arms that are held."
    ),
    ("utility.test", "model.simulate"): (
        "utility.test needs the Fisher information, and so model.mean and a family. Give those, or remove the test."
    ),
    ("utility.test", "reactions that are simulated"): (
        f"utility.test needs the Fisher information, and model.reactions reach more than {MOST_STATES:,} states. "
        "Remove the test."
    ),
    ("utility.test", "only discrete parameters of interest"): (
        "utility.test needs a continuous parameter in utility.interest. Add the tested one."
    ),
    ("utility.test", "a spike among the draws"): (
        "utility.test needs a derivative at every row of prior.draws, and this goal takes a value that recurs there as "
        'a case apart. Set goal = "power" or "d_optimal".'
    ),
    ("a test of the quantity", "a quantity that moves in steps"): (
        "utility.test needs the derivatives of utility.quantity, which moves in steps. Make it smooth."
    ),
    ("a multiple contrast test", "other than local candidate models of plain data"): (
        "utility.test.contrasts needs candidate models at nominal values, with one response of measurements or counts, "
        "and no random effects, covariates, dropout, correlation or earlier study. Else test a parameter."
    ),
    ("model.correlation", "noise other than one known additive sd"): (
        "model.correlation needs normal or lognormal noise with one sd, given as a number, and no lower_limit. "
        "Give that, or simulate the noise yourself in model.simulate."
    ),
    ("model.correlation", "[random]"): "model.correlation cannot go with [random]. Let random effects carry it.",
    ("model.correlation", "prior.data"): (
        "prior.data cannot have correlated noise. Fit them yourself, and give prior.draws."
    ),
    ("model.correlation", "model.dropout"): "model.correlation cannot go with model.dropout. Remove one of them.",
    (_RUNS, "noise other than one known additive sd"): (
        "model.family must be normal, with one additive_sd that is a number, to go with a field or an ensemble. "
        "Transform the response so that it is, or give at most 100 parameters."
    ),
    (_RUNS, "a family other than normal"): (
        "model.family must be normal, to go with a field or an ensemble. For lognormal data, give their logarithms."
    ),
    (_RUNS, "d_optimal, e_optimal or a test"): (
        "utility.goal must be information, squared_error or a_optimal, without a test, to go with a field or an "
        "ensemble. Choose information, whose best design is the D-optimal one."
    ),
    (_RUNS, "prior_information = false"): (
        "utility.prior_information must be true for a field or an ensemble, which few points cannot fix. Remove it."
    ),
    **{
        (_RUNS, other): f"{key} cannot go with a field or an ensemble. {remedy}"
        for other, key, remedy in (
            ("model.simulate", "model.simulate", "Give model.mean, or at most 100 parameters that all vary."),
            ("model.reactions", "model.reactions", "Give model.mean, or at most 100 parameters that all vary."),
            ("[random]", "random", "Give the subjects' values a place in the field."),
            ("[covariates]", "covariates", "Make them columns of design.candidates."),
            ("model.dropout", "model.dropout", "Remove it."),
            ("prior.data", "prior.data", "Give the points that were measured as design.fixed."),
            ("prior.information", "prior.information", "Give the points that were measured as design.fixed."),
        )
    },
}

_NOT_LIVE = "cannot go with a live experiment."
_IN_BATCHES = "Plan each batch with run, and give the results so far as prior.data."
# Features that a live experiment refuses.
LIVE = {
    "utility.function": f"utility.function {_NOT_LIVE} Give a model and a prior, which the results can update.",
    _RUNS: f"a field or an ensemble {_NOT_LIVE} Use run, with the points that were measured as design.fixed.",
    "a simulator without a likelihood": "a live experiment needs a likelihood. Add model.log_likelihood.",
    "model.reactions": f"model.reactions {_NOT_LIVE} {_IN_BATCHES}",
    "a costly model": f"a live experiment needs a vectorized model. Write it with NumPy's arrays. Or: {_IN_BATCHES}",
    "[random]": f"random {_NOT_LIVE} To learn one subject's values, give them distributions in [prior].",
    "[covariates]": f"covariates {_NOT_LIVE} Give this subject's values as numbers in [prior].",
    "model.dropout": f"model.dropout {_NOT_LIVE} Remove it, and tell a result that is lost as missing.",
    "model.correlation": f"model.correlation {_NOT_LIVE} Its results must be independent, so remove it or use run.",
    "times to an event": f"time_to_event {_NOT_LIVE} Use bernoulli, for whether the event has come by each time.",
    "nominal values": "a live experiment learns its parameters, and some are nominal. Give each a distribution.",
    "prior.information": f"prior.information {_NOT_LIVE} Give the earlier estimates and their errors as the prior.",
    "candidate models": f'a flat prior on candidate models {_NOT_LIVE} Set utility.goal = "information".',
    "points for each response": "a live experiment measures all responses at each point. Give design.points a number.",
}

_NO_FAMILY = (*_NO_PRIOR, "model.simulate", "model.reactions")
_POINTWISE = (*_NO_FAMILY, "[random]")
_SUMMED = (
    *_NO_PRIOR,
    "a simulator without a likelihood",
    "model.reactions",
    "[random]",
    "a classical criterion",
)
_CHAINED = ("reactions that are simulated", "no reactions", "model.simulate", *_NO_PRIOR)
_LISTED = (*_SUMMED, "model.simulate", "data that are not counts", "a gain by the chain rule")
_SIMULATED = (*_NO_PRIOR, "[random]", "a classical criterion")
_MIXED = (*_NO_FAMILY, "subjects who are all alike")
_NORMAL = ("only discrete parameters of interest", "a quantity that moves in steps")
_NOT_SMOOTH = ("points that depend on each other", "no smooth factor")
_NOT_A_GAIN = ("squared error", "a classical criterion")
_SUM_GRADIENT = (*_NOT_SMOOTH, *_NOT_A_GAIN, "a model solved in every score", "a family without a path derivative")
_EXACT_CRITERION = (*_MIXED, *_NORMAL, "a goal read from posteriors")
_NO_SCORE_GRADIENT = (
    *_NOT_SMOOTH,
    "a prior with a spread",
    "data other than plain normal ones",
    "a model solved in every score",
    "dropout between points",
)
_POINT_EXCHANGES = ("means that depend on other points", "a model solved in every score")
ANSWER_EXCHANGES = (*_NOT_A_GAIN, "nuisance parameters", "[random]", "data other than a few yes-or-no answers")


class Row(NamedTuple):
    """What rules out a method; and its gradient and its exchanges, where it has them."""

    never: Never
    gradient: Never | None = None
    exchanges: Never | None = None


def _sum(*never: str) -> Row:
    return Row(never, _SUM_GRADIENT, ANSWER_EXCHANGES)


def _fisher(*never: str) -> Row:
    return Row((*never, *_NORMAL), _NOT_SMOOTH, _POINT_EXCHANGES)


# `auto` takes the first that is not ruled out, and that its pilot prefers.
_OF_ONE_MODEL = {
    LINEAR: _fisher(*_POINTWISE, "a classical criterion", "a small or non-normal problem"),
    EXACT_ON_A_GRID: _sum(*_LISTED, "several parameters, or a discrete one", "rows of draws"),
    EXACT: _sum(*_LISTED),
    ROW_BY_ROW: _sum(*_SUMMED),
    QUADRATURE: _sum(*_SUMMED, "several parameters, or a discrete one"),
    QUASI: _sum(*_SUMMED),
    IMPORTANCE: _sum(*_SUMMED, "no continuous parameter, or too many for a simulator"),
    CLASSICAL: _fisher(*_POINTWISE, "a goal read from posteriors"),
    LAPLACE: _fisher(*_POINTWISE, "a classical criterion"),
    NESTED: _sum(*_SUMMED),
    CHAIN_SUM: Row((*_CHAINED, "a classical criterion")),
    CHAIN_INFORMATION: Row((*_CHAINED, *_NORMAL, "a goal read from posteriors")),
    CHAIN_LAPLACE: Row((*_CHAINED, *_NORMAL, "a classical criterion")),
    HISTOGRAMS: Row((*_SIMULATED, "squared error", "no utility.tolerance")),
    NEURAL: Row(_SIMULATED),
    NEIGHBOURS: Row(_SIMULATED),
    CUSTOM: Row(("a model",)),
    TABULATED: Row(
        (*_MIXED, "a classical criterion", "data that are not counts", "a gain by the chain rule"),
        gradient=(*_NOT_SMOOTH, *_NOT_A_GAIN, "nuisance parameters"),
    ),
    WHOLE_TRIALS: Row((*_MIXED, "a classical criterion")),
    LINEAR_MIXED: _fisher(*_MIXED, "a goal read from posteriors", "other than a linear mixed model"),
    EXACT_INFORMATION_LOCAL: Row((*_EXACT_CRITERION, *_NO_SCORE_GRADIENT), gradient=()),
    EXACT_INFORMATION: Row(_EXACT_CRITERION),
    NORMAL_POSTERIOR: Row((*_MIXED, *_NORMAL, "a classical criterion")),
    POPULATION_LAPLACE: Row((*_MIXED, *_NORMAL, "a goal read from posteriors")),
    FIRST_ORDER_SCREEN: _fisher(*_MIXED, "first_order as the estimator"),
    FIRST_ORDER: _fisher(*_MIXED),
    RUN_BY_RUN: Row(("utility.function", "ordinary parameters")),
    GAUSSIAN: Row(("utility.function", "ordinary parameters"), exchanges=()),
}
_FOR_CANDIDATES = [CLASSICAL, EXACT_INFORMATION, FIRST_ORDER_SCREEN, FIRST_ORDER]
ESTIMATORS = {
    **{method: row._replace(never=(*row.never, "candidate models")) for method, row in _OF_ONE_MODEL.items()},
    **{
        over_candidates(method): _OF_ONE_MODEL[method]._replace(never=(*_OF_ONE_MODEL[method].never, "one model"))
        for method in _FOR_CANDIDATES
    },
}

# What else a problem may or may not get.
CHEAP_SCORE = ("a discrete parameter to learn",)  # of which derivatives say nothing
CERTIFICATE = ("utility.function", "model.simulate", "a model solved in every score", "a power as the goal")
SUM_OVER_POINTS = ("model.correlation", "[random]", "model.reactions", "means that depend on other points")
SCREENING = ("an estimator that skips the screen",)
IDENTIFIABILITY = (*_POINTWISE, "[covariates]", "candidate models")
SIMULATED_TESTS = (*IDENTIFIABILITY, "a costly model", "dropout between points")
_NO_LIKELIHOOD = (*_NO_PRIOR, "a simulator without a likelihood", "reactions that are simulated")
POSTERIOR_SAMPLES = (*_NO_LIKELIHOOD, "[random]", "nominal values", "covariates or dropout", "prior.information")
INFERENCE_IN_THE_REPORT = (*POSTERIOR_SAMPLES, "a costly mean solved in every score", "model.reactions")


def check_conflicts(features: frozenset[str], table: Table) -> None:
    for pair, refusal in CONFLICTS.items():
        if features.issuperset(pair):
            raise InputError(f"{table.origin}: {refusal}")


def check_prepared(problem: Problem) -> None:
    check_conflicts(features_of(problem), problem.table)


def obstacle(problem: Problem, never: Never) -> str:
    """The first of these features that the problem has, if any."""
    features = features_of(problem)
    return next((feature for feature in never if feature in features), "")


def allows(problem: Problem, never: Never | None) -> bool:
    return never is not None and not obstacle(problem, never)
