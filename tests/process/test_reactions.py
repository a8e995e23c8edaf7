"""What users may write as reactions, what is refused, and runs of them from start to report."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from process_studies import CHALLENGE, sir, times
from support import contents, insh, lognormal, normal

from insh_mpi import InputError, Study, evaluate, find_design, report

MODEL = {
    "reactions": ["S + I -> 2 I", "I -> R"],
    "rates": lambda S, I, beta: (beta * S * I / 6, 0.4 * I),
    "initial": {"S": 5, "I": 1, "R": 0},
    "observe": ["I"],
}
PRIOR = {"beta": lognormal(1.5, 0.5)}
DESIGN = times(2, 0.5, 6)


def study(prior=PRIOR, design=DESIGN, **keys):
    return Study(model={key: x for key, x in (MODEL | keys).items() if x is not None}, prior=prior, design=design)


def growth(rates):
    return {"reactions": ["I -> 2 I"], "rates": rates, "initial": {"I": 3}}


REFUSED = {
    "a species without a start": ({"reactions": ["S + I -> 2 I", "I -> Rec"]}, r"'I -> Rec', whose species Rec is unk"),
    "an unknown observed species": ({"observe": ["E"]}, r"model.observe names 'E', which is not a species"),
    "an unknown argument": ({"rates": lambda S, E, beta: (S, E)}, r"model.rates has the argument 'E'"),
    "a forgotten parameter like a species": ({"rates": lambda S, I, r, beta: (S * I, r * I)}, r"the argument 'r'"),
    "a plain if": ({"rates": lambda S, I, beta: (S if I > 1 else 0, I)}, r"Species and parameters are arrays"),
    "an unknown species in a start": ({"initial": lambda: {"S": 5, "E": 1}}, r"counts for S, E.*species: S, I, R"),
    "a negative rate": (
        {"rates": lambda S, I, beta: (beta * (S - 2.5) * I * (S > 0), I)},
        r"'S \+ I -> 2 I' the rate -.*\n  in the state S = 2; I = \d",
    ),
    "a negative rate in the prior's tail": ({"prior": {"beta": normal(1, 0.25)}}, r"the rate -.*\n.*beta = -"),
    "a rate that is no number": (
        {"rates": lambda S, I, beta: (beta * S * I / (S + I), I)},
        r"'S \+ I -> 2 I' the rate nan.*\n  in the state S = 0; I = 0; R = 6",
    ),
    "an infinite rate": ({"rates": lambda S, I, beta: (beta * S * I, I / S)}, r"'I -> R' the rate inf.*\n.*S = 0"),
    "a count below zero": (
        {"rates": lambda S, I, beta: (beta * S * I, 0.4)},
        r"'I -> R' the rate 0.4, which can take I below zero.*\n  in the state S = \d; I = 0",
    ),
    "a count below zero that runs hardly reach": (
        {"rates": lambda S, I, beta: (beta * S * I, I + 1e-9)},
        r"'I -> R' the rate 1e-09, which can take I below zero",
    ),
    "an explosion": (growth(lambda I, beta: beta * I**2), r"explode.*'I -> 2 I' has the rate.*\n  in the state I = \d"),
    "growth without end": (growth(lambda I, beta: 3 * beta * I), r"a run may have 100,000 events"),
    "too few rates": ({"rates": lambda I, beta: beta * I}, r"returned 1 rate for 2 reactions"),
    "a rate of another shape": ({"rates": lambda I, beta: (np.ones(7), beta * I)}, r"shape \(7,\) for 'S \+ I"),
    "rates that change with time": ({"rates": lambda I, time, beta: (0, time * I)}, r"model.rates takes the time"),
    "no arrow": ({"reactions": ["S + I = 2 I", "I -> R"]}, r"Give each one arrow"),
    "an arrow both ways": ({"reactions": ["S <-> I", "I -> R"]}, r"Give each one arrow"),
    "half an individual": ({"reactions": ["S + I -> 1.5 I", "I -> R"]}, r"'1.5 I' is no species"),
    "a start that is not whole": ({"initial": {"S": 5.5, "I": 1, "R": 0}}, r"model.initial.S is 5.5"),
    "a start that a parameter makes so": ({"initial": {"S": "beta", "I": 1, "R": 0}}, r"must give whole counts"),
    "probabilities that miss 1": ({"initial": lambda: [(0.5, (5, 1, 0)), (0.4, (4, 2, 0))]}, r"sum to 0.9"),
    "no pairs": ({"initial": lambda: [5, 1, 0]}, r"must return \(probability, counts\) pairs"),
    "nothing observed": ({"observe": None}, r"model.observe is missing"),
    "a detection above 1": ({"detection": 50}, r"model.detection is 50"),
    "a parameter that is no probability": ({"detection": "beta"}, r"model.detection reaches"),
    "no clock": ({"design": {"points": 1, "factors": {"day": {"lower": 0, "upper": 1}}}}, r"a factor called time"),
    "a species that is a parameter": ({"prior": PRIOR | {"R": 2}}, r"the species R, which is also"),
    "a key of another form": ({"family": "poisson"}, r"model.family does not go with model.reactions"),
    "earlier counts that cannot be": (
        {"prior": PRIOR | {"data": {"time": [1], "I": [7]}}},
        r"prior.data is impossible",
    ),
}


@pytest.mark.parametrize(("keys", "message"), REFUSED.values(), ids=REFUSED)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        evaluate(study(**keys), [1, 2], repeats=1)


def test_a_rate_may_be_wrong_where_its_own_draw_never_goes():
    prior = PRIOR | {"size": {"distribution": "categorical", "values": [3, 6]}}
    guarded, unguarded = (
        evaluate(study(prior, **growth(rates)), [0.5, 1]).utility
        for rates in (lambda I, beta, size: beta * np.maximum(size - I, 0), lambda I, beta, size: beta * (size - I))
    )
    assert unguarded == guarded > 0.5


def test_other_spellings_mean_the_same():
    factors = DESIGN["factors"] | {"cases": {"values": [1, 2], "per": "arm"}}
    other = study(
        design=DESIGN | {"factors": factors},
        reactions=["I+S→2I", " 1*I --> 0"],
        initial={"S": 5, "I": "cases"},
        observe="I",
    )
    value = evaluate(other, {"time": [1, 2], "cases": [1, 1]}).utility
    assert value == pytest.approx(evaluate(study(), [1, 2]).utility, abs=1e-5)


@pytest.mark.usefixtures("values_only")
def test_many_states_are_simulated_and_the_note_says_so():
    large = sir(people=200, cases=5, days=8)
    estimate = evaluate(large, [2, 4, 8], samples=512)
    assert estimate.estimator.startswith("neural")
    assert any("more than 10,000 states, so they are simulated" in warning for warning in estimate.warnings)
    with pytest.raises(InputError, match="'exact' cannot serve a study with"):
        evaluate(large, [2, 4, 8], estimator="exact")


def test_simulating_gives_nearly_the_exact_gain():
    exact = evaluate(study(), [0.5, 2])
    bound = evaluate(study(), [0.5, 2], estimator="neural", samples=30_000)
    assert bound.utility == pytest.approx(exact.utility, abs=3 * bound.standard_error)
    assert bound.sd_after["beta"] == pytest.approx(exact.sd_after["beta"], rel=0.05)


def test_the_search_finds_the_best_of_all_designs_and_its_windows_lie_over_sample_paths():
    result = find_design(study(), out="run.nc")
    best = find_design(study(), method="grid")
    assert result.converged
    assert result.utility == pytest.approx(best.utility, abs=5e-4)
    panel = report.window_figures("run.nc", report.windows("run.nc"))["windows"].axes[0]
    paths = np.array([line.get_ydata() for line in panel.lines[:50]])
    assert panel.get_ylabel() == "I in 50 simulated runs"
    assert set(paths.ravel()) <= set(range(7))
    assert len(np.unique(paths, axis=0)) > 20


def test_ranks_share_the_work_and_keep_it(cli):
    shutil.copytree(CHALLENGE, "pens")
    Path("pens/earlier.csv").write_text("arm,dose,time,I\na,4,1,6\na,4,3,8\n")
    small = ("design.arms=1", "search.effort=0.1", "prior.data=earlier.csv", "utility.inner_samples=64")
    arguments = ["run", "pens", *(word for setting in small for word in ("--set", setting))]
    cli(*arguments, "--out", "one.nc")
    insh(*arguments, "--out", "two.nc", ranks=2)
    assert contents("one.nc") == contents("two.nc")
    kept = Path("two.nc.solves").stat().st_size
    cli("run", "two.nc", "--out", "again.nc")
    assert Path("again.nc.solves").stat().st_size == kept > 0
    assert contents("again.nc")["best_utility"] == contents("two.nc")["best_utility"]
