"""What runs can honestly say of a design: they are few, it may be fitted to them, and they need not be normal."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Floats, Ints
from ...model.ensemble.runs import Runs, runs_from
from ...problem.problem import Problem, per_problem
from ...seeds import Purpose, stream
from . import pairs
from .gaussian import gaussian_of, model_of, wants_gain, with_targets
from .normality import SIGNIFICANT, departure_of

MOST_RUNS = 8192  # behind a posterior
_DATASETS = 2048
_JACKKNIFE_GROUPS = 60
_FEW_GROUPS = 10  # where only the bias is wanted
_FOLDS = 4
_MOST_CROSS_VALIDATED = 40  # points. The optimism of a larger design is taken in proportion
_MOST_CANDIDATES = 20_000
_RUNS_A_POINT = 20  # below which a test of normality sees little
_RANDOM_DESIGNS = 9
_TESTED_TARGETS = 8
# In nats.
_RESOLVED = 0.25  # the width of a bracket whose middle is right to first order
_NEARLY_NORMAL = 0.25
_NOTABLE = 0.1
_TAKEN_AS_NORMAL = "the runs seem normal at this design, or nearly, so the value is worked out from their covariances."
_TOO_FEW = (
    "the ensemble's {:,} runs are too few for this design. Covariances alone would give {:.4g}; the stated value "
    "allows for their chance errors, and the table of errors only in part. Few runs may also hide that they are not "
    "normal. Give more runs, or choose fewer points."
)
_DEPENDENT = (
    "the {:,} runs are weighted, copied or autocorrelated, so the error counts them as {:,} independent groups. "
    "If they are only sorted, shuffle them."
)
_NOT_NORMAL = "the runs are not normal. The value lies between {:.3g} and {:.3g}, and covariances chose any design. "
_UNRESOLVED = "Too few runs fit any one set of results: give more, or choose fewer points."
_OF_SOME_VALUES = "Runs cannot tell the gain on some values more closely: remove utility.interest, or change the goal."


class Value(NamedTuple):
    utility: float
    error: float


class Judgement(NamedTuple):
    value: Value
    notes: list[str]
    is_normal: bool
    needs_runs: bool  # covariances mislead, and the runs themselves can tell


def signals_at(problem: Problem, design: Floats) -> Floats:
    """(run, point), whitened. The runs are shuffled, since any first ones must be a fair sample."""
    model = model_of(problem)
    return shuffled(model.runs, model.runs.means[:, model.rows_of(design)] @ model.whitening(design))


def shuffled(runs: Runs, loadings: Floats) -> Floats:
    return runs.by_run(loadings)[_order(runs)]


def shuffled_families(runs: Runs) -> Ints:
    return runs.families[_order(runs)]


def _order(runs: Runs) -> Ints:
    return stream(0, Purpose.CHECK, 73).permutation(runs.number)[:MOST_RUNS]


def _noise_for(signals: Floats) -> Floats:
    """(dataset, point). The stated value and the table of errors rest on the same datasets."""
    return stream(0, Purpose.CHECK, 76).standard_normal(signals[:_DATASETS].shape)


def _parts(runs: Runs, count: int) -> Floats:
    """A number for each run, which deals their families evenly."""
    return stream(0, Purpose.CHECK, 74).permutation(runs.families.max() + 1)[runs.families] % count * 1.0


def _by_covariances(runs: Runs, whitening: Floats, is_gain: bool, groups: int) -> tuple[float, Value]:
    """For runs at one design: as they give it, and without its bias by the grouped jackknife."""
    groups = min(groups, runs.families.max() + 1)
    parts = _parts(runs, groups)
    subsets = [runs, *(runs.subset(parts != part) for part in range(groups))]
    whole, *others = (gaussian_of(subset, is_gain).utility(slice(None), whitening) for subset in subsets)
    bias = (groups - 1) * (float(np.mean(others)) - whole)
    error = float(np.std(others)) * (groups - 1) ** 0.5
    return whole, Value(whole - bias, math.hypot(error, bias / 2))


class _Selection(NamedTuple):
    optimism: float  # by which a design that is chosen on the runs seems better on them than it is
    chosen: float  # the utility of such a design
    random: float


def _greedy(problem: Problem, runs: Runs, count: int) -> list[int]:
    """Each point is chosen in turn, and then once more beside the others."""
    model = model_of(problem)
    points = np.tile(problem.probes[0][0], (runs.means.shape[1], 1))
    gains = gaussian_of(runs, wants_gain(problem)).gains_with(model.correlated(None), points)
    design: list[int] = []
    for _ in range(2 * count):
        design = design[len(design) == count :]
        design.append(int(gains(np.array(design, int)).argmax()))
    return design


@per_problem
def _selection(problem: Problem, points: int) -> _Selection:
    """By cross-validation of the choice itself. Each value is first freed of the bias that any design's has."""
    rng = stream(0, Purpose.CHECK, 75)
    runs = with_targets(problem)
    if runs.means.shape[1] > _MOST_CANDIDATES:
        runs = runs.at(rng.choice(runs.means.shape[1], _MOST_CANDIDATES, replace=False))
    count = min(points, _MOST_CROSS_VALIDATED)
    whitening = np.eye(count) * problem.space.subjects_of(problem.probes[0][0]) ** 0.5
    parts = _parts(runs, _FOLDS)
    rows = []
    for fold in range(_FOLDS):
        design = np.array(_greedy(problem, runs.subset(parts != fold), count))
        sides = (runs.at(design).subset(kept) for kept in (parts != fold, parts == fold))
        rows.append([_by_covariances(side, whitening, wants_gain(problem), _FEW_GROUPS)[1].utility for side in sides])
    seen, unseen = np.mean(rows, axis=0)
    gaussian = gaussian_of(runs, wants_gain(problem))
    random = [
        gaussian.utility(rng.integers(runs.means.shape[1], size=count), whitening) for _ in range(_RANDOM_DESIGNS)
    ]
    return _Selection(max(seen - unseen, 0) * points / count, seen, float(np.median(random)))


def _optimism(problem: Problem, points: int, utility: float) -> float:
    """The better a design looks on these runs, the more it may owe to them."""
    optimism, chosen, random = _selection(problem, points)
    return optimism * (float(np.clip((utility - random) / (chosen - random), 0, 1)) if chosen > random else 1)


def _leading(values: Floats, count: int) -> Floats:
    """Their first principal components."""
    if values.shape[1] <= count:
        return values
    return np.linalg.qr(
        values @ (values.T @ (values @ np.random.default_rng(0).standard_normal((values.shape[1], count))))
    )[0]


def _on_normal_scores(signals: Floats, targets: Floats, families: Ints) -> Value:
    """A lower bound on the gain about the targets. It is the same on any scale, and a linear estimate gets so much."""
    ranks = [
        np.searchsorted(x, y) + np.searchsorted(x, y, "right")
        for x, y in zip(np.sort(targets.T), targets.T, strict=True)
    ]
    scores = special.ndtri(np.transpose(ranks) / (2 * len(targets)))
    runs = runs_from(signals, scores, 1.0, np.unique(families, return_inverse=True)[1])
    return _by_covariances(runs, np.eye(signals.shape[1]), True, _FEW_GROUPS)[1]


def _mean(values: Floats, families: Ints) -> Value:
    """With a cluster-robust error."""
    sums = np.bincount(families[: len(values)], values - values.mean())
    return Value(float(values.mean()), float(np.linalg.norm(sums) / len(values)))


@per_problem
def _judged(problem: Problem, key: bytes) -> Judgement:
    design = np.frombuffer(key).reshape(-1, len(problem.space.factors))
    model = model_of(problem)
    is_gain = wants_gain(problem)
    runs = with_targets(problem).at(model.rows_of(design))
    plain, normal = _by_covariances(runs, model.whitening(design), is_gain, _JACKKNIFE_GROUPS)
    optimism = _optimism(problem, len(design), normal.utility)
    nat = problem.goal.scale(normal.utility - optimism)

    signals = signals_at(problem, design)
    targets = shuffled(runs, runs.values)
    noise = _noise_for(signals)
    families = shuffled_families(runs)
    tested = np.sort(np.unique(families[: len(noise)], return_index=True)[1])
    departure, unseen = departure_of(
        np.hstack([signals[tested] + noise[tested], _leading(targets[tested], _TESTED_TARGETS)])
    )
    bracket = (
        pairs.gains(signals, noise, families) if is_gain else pairs.squared_errors(signals, noise, targets, families)
    )
    own, other = (_mean(x if is_gain else -x.sum(axis=1), families) for x in bracket)
    # Covariances give a bound too, on the side where the runs' own is that without the true run.
    side = 1 if is_gain else -1
    is_contradicted = side * (normal.utility - other.utility) > SIGNIFICANT * math.hypot(other.error, normal.error)
    is_resolved = abs(other.utility - own.utility) < _RESOLVED * problem.goal.scale(other.utility)

    is_partial = is_gain and bool(model.targets)
    notes = []
    needs_runs = False
    is_normal = (
        not is_contradicted and departure < _NEARLY_NORMAL and not (departure and is_resolved and not is_partial)
    )
    if is_normal:
        doubt = 2 * max(departure, 0 if is_resolved else unseen) * nat
        value = Value(normal.utility - side * 2 * departure * nat, math.hypot(normal.error, doubt))
        notes.append(_TAKEN_AS_NORMAL)
    elif is_resolved and not is_partial:
        value = Value((own.utility + other.utility) / 2, math.hypot(other.error, (other.utility - own.utility) / 4))
        needs_runs = True
    else:
        far = other if is_partial else min(other, normal, key=lambda x: side * x.utility)
        near = _on_normal_scores(signals, targets, families) if is_partial else own
        lower, upper = sorted((near.utility, far.utility))
        value = Value((lower + upper) / 2, math.hypot(far.error, (upper - lower) / 2))
        notes.append(_NOT_NORMAL.format(lower, upper) + (_OF_SOME_VALUES if is_partial else _UNRESOLVED))
    if not (is_normal or is_gain):  # no run may show a rare mistake
        value = value._replace(error=math.hypot(value.error, float((runs.values**2).sum()) / runs.independent))
    is_lucky = optimism + abs(plain - normal.utility) > _NOTABLE * nat and not needs_runs
    if is_lucky or runs.independent < _RUNS_A_POINT * len(design):
        notes = [_TOO_FEW.format(runs.number, plain), *(note for note in notes if note != _TAKEN_AS_NORMAL)]
    if runs.independent < runs.number:
        notes.append(_DEPENDENT.format(runs.number, runs.families.max() + 1))
    utility = max(value.utility - optimism, 0) if is_gain else value.utility - optimism
    return Judgement(Value(utility, math.hypot(value.error, optimism / 2)), notes, is_normal, needs_runs)


def judged(problem: Problem, design: Floats) -> Judgement:
    return _judged(problem, np.ascontiguousarray(design, float).tobytes())


def sds_after(problem: Problem, design: Floats, by_runs: bool) -> Floats:
    """Of the reported values: the errors of the best linear estimate, or of the posterior mean where that is better."""
    model = model_of(problem)
    runs = model.runs
    means = runs.means[:, model.rows_of(design)] @ model.whitening(design)
    axes, sizes, _ = np.linalg.svd(means, full_matrices=False)
    learnt = sizes**2 / (1 + sizes**2)
    variances = np.maximum((runs.values**2).sum(axis=0) - learnt @ (axes.T @ runs.values) ** 2, 0)
    if runs.number:
        variances *= (runs.number - 1) / max(runs.number - 1 - learnt.sum(), 1)
    if by_runs:
        signals = signals_at(problem, design)
        noise = _noise_for(signals)
        errors = pairs.squared_errors(signals, noise, shuffled(runs, runs.values), shuffled_families(runs))
        variances = np.minimum(variances, np.mean(errors, axis=(0, 1)))
    return np.sqrt(variances)
