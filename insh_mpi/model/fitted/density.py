"""A density for the continuous columns of a fit. Rows that it has not seen choose its form, and measure its misfit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Flags, Floats, Ints, row_sums
from ...seeds import Purpose, stream
from .frames import SCALES, Bends, Scale
from .mixture import Mixture, Transport

_MOST_ROWS = 12_000  # that are fitted; more would add time and little else
_MOST_COMPONENTS = 32
_ROWS_A_PARAMETER = 5
_LEAST_IMPROVEMENT = 0.003  # nats a held-out row
_HELD_OUT = 0.25
_NEIGHBOURS = 6
_QUERIES = 1500
_FEW_QUERIES = 30
_NULL_TRIALS = 3
_SIGNIFICANT = 2.0  # standard errors


@dataclass(frozen=True, eq=False)
class Data:
    values: Floats  # (row, column), with NaN where a row holds one of the column's exact values
    weights: Floats  # they add up to the effective sample size
    levels: Ints  # (row, 2)
    runs: Ints  # rows of one run are too alike to test a fit to each other

    def __getitem__(self, rows: Flags | Ints) -> "Data":
        return Data(self.values[rows], self.weights[rows], self.levels[rows], self.runs[rows])

    def strata(self) -> Iterator[tuple[Ints, Ints]]:
        """Each pair of levels, and its rows."""
        pairs, inverse = np.unique(self.levels, axis=0, return_inverse=True)
        return ((pair, np.flatnonzero(inverse.ravel() == k)) for k, pair in enumerate(pairs))


class _Candidate:
    """One change of variables, with the best mixture for each stratum."""

    def __init__(self, data: Data, held_out: Flags, scales: list[Scale], bend: bool) -> None:
        self.scales = scales
        points = _scaled(scales, data.values)
        self.bends = Bends(points, data.weights) if bend else Bends()
        self.points, bent = self.bends.forth(points)
        self.parameters = self.bends.parameters + sum(scale.parameters for scale in scales)
        self.mixtures = list[Mixture]()
        derivatives = [np.nan_to_num(x.log_jacobian(column)) for x, column in zip(scales, data.values.T, strict=True)]
        log_jacobian = np.sum([bent, *derivatives], axis=0)
        self.fit = float(data.weights[held_out] @ log_jacobian[held_out]) - _HELD_OUT * self.parameters

    def grow(self, data: Data, held_out: Flags) -> "_Candidate":
        pooled = Mixture.from_shares(np.nan_to_num(self.points), data.weights[None])
        for _, rows in data.strata():
            varying = ~np.isnan(self.points[rows[0]])
            weights = data.weights[rows]
            test = held_out[rows]
            points = self.points[np.ix_(rows, varying)]
            is_small = weights[~test].sum() < 5 * (varying.sum() + 1) < data.weights.sum() / 2
            if is_small or test.all() or not test.any():
                mixture, tried = (_shrunk(points[x], weights[x], pooled, varying) for x in (slice(None), ~test))
            else:
                tried = _grown(points[~test], weights[~test], points[test], weights[test])
                mixture = tried.improved(points, weights)
            self.fit += float(weights[test] @ tried.shares(points[test])[1])
            self.parameters += mixture.parameters
            self.mixtures.append(_padded(mixture, varying))
        return self


def _scaled(scales: list[Scale], values: Floats) -> Floats:
    points = np.empty_like(values)
    for column, scale in enumerate(scales):
        points[:, column] = scale.forth(values[:, column])
    return points


def _grown(points: Floats, weights: Floats, test: Floats, test_weights: Floats) -> Mixture:
    """Doubled until that has twice failed to fit the held-out rows better."""

    def fit(mixture: Mixture) -> float:
        return float(np.average(mixture.shares(test)[1], weights=test_weights))

    best = latest = Mixture.from_shares(points, weights[None])
    count = 2
    failures = 0
    rng = stream(0, Purpose.CHECK, 14)
    most = min(_MOST_COMPONENTS, weights.sum() / _ROWS_A_PARAMETER / (best.parameters + 1)) if points.size else 1
    while count <= most and failures < 2:
        starts = latest.halved(points, weights), Mixture.scattered(points, weights, count, rng)
        latest = max((start.improved(points, weights) for start in starts), key=fit)
        count *= 2
        if fit(latest) > fit(best) + _LEAST_IMPROVEMENT:
            best = latest
            failures = 0
        else:
            failures += 1
    return best


def _shrunk(points: Floats, weights: Floats, pooled: Mixture, varying: Flags) -> Mixture:
    """For a stratum with few rows: a normal that leans on the spread of all rows."""
    size = points.shape[1]
    total = weights.sum()
    mean = (weights @ points + 0.1 * pooled.means[0, varying]) / (total + 0.1)
    assumed = (pooled.roots[0] @ pooled.roots[0].T)[np.ix_(varying, varying)] + 1e-9 * np.eye(size)
    covariance = (((points - mean).T * weights) @ (points - mean) + (size + 1) * assumed) / (total + size + 1)
    return Mixture(np.ones(1), mean[None], np.linalg.cholesky(covariance)[None])


def _padded(mixture: Mixture, varying: Flags) -> Mixture:
    """With a standard normal, which nothing reads, for each column that is at an exact value."""
    means = np.zeros((len(mixture), len(varying)))
    roots = np.tile(np.eye(len(varying)), (len(mixture), 1, 1))
    columns = np.flatnonzero(varying)
    means[:, columns] = mixture.means
    roots[:, columns[:, None], columns] = mixture.roots
    return Mixture(mixture.weights, means, roots)


class Density:
    def __init__(self, data: Data, split: int) -> None:
        """The second level is drawn after the first `split` columns."""
        rng = stream(0, Purpose.CHECK, 15)
        strata = list(data.strata())
        totals = np.array([data.weights[rows].sum() for _, rows in strata]) / data.weights.sum()
        if len(data.values) > _MOST_ROWS:
            kept = rng.random(len(data.values)) < _MOST_ROWS / len(data.values)
            kept[[row for _, rows in strata for row in rows[:100]]] = True
            data = data[kept]
        runs = np.unique(data.runs, return_inverse=True)[1]
        folds = rng.permutation(runs.max() + 1)[runs] % round(1 / _HELD_OUT)
        held_out = folds == 1
        best = max(self._candidates(data, held_out, len(strata) == 1), key=lambda candidate: candidate.fit)
        self._scales = best.scales
        self._bends = best.bends
        weights = np.concatenate([total * x.weights for total, x in zip(totals, best.mixtures, strict=True)])
        means, roots = (np.concatenate([getattr(x, part) for x in best.mixtures]) for part in ("means", "roots"))
        labels = np.repeat([pair for pair, _ in strata], [len(mixture) for mixture in best.mixtures], axis=0)
        self._transport = Transport(Mixture(weights, means, roots), labels, split)
        # Each fitted number makes the density narrower than the truth, by about 1 / (2 × rows) nats.
        self._overfit = best.parameters / (2 * data.weights.sum())
        self._trial = (data, folds)

    @staticmethod
    def _candidates(data: Data, held_out: Flags, may_bend: bool) -> Iterator[_Candidate]:
        def fitted(kind: Callable[[Floats, Floats], Scale], column: Floats) -> Scale:
            return kind(column[~np.isnan(column)], data.weights[~np.isnan(column)])

        seen: list[Floats] = []
        for kind in SCALES:
            scales = [fitted(kind, column) for column in data.values.T]
            for bend in (False, True) if may_bend else (False,):
                candidate = _Candidate(data, held_out, scales, bend)
                if not any(np.array_equal(candidate.points, points, equal_nan=True) for points in seen):
                    seen.append(candidate.points)
                    yield candidate.grow(data, held_out)

    def values(self, scores: Floats, levels: Ints, uniforms: Floats) -> tuple[Floats, Floats]:
        """As `Transport.points`."""
        points, probabilities = self._transport.points(scores, levels, uniforms)
        points = self._bends.back(points)
        for column, scale in enumerate(self._scales):
            points[:, column] = scale.back(points[:, column])
        return points, probabilities

    def scores(self, data: Data) -> tuple[Floats, Floats]:
        points = self._bends.forth(_scaled(self._scales, data.values))[0]
        unread = stream(0, Purpose.CHECK, 16).standard_normal(points.shape)
        return self._transport.scores(np.where(np.isnan(points), unread, points), np.array(data.levels, order="C"))

    def error(self) -> float:
        """In nats: how far its entropy may be from the truth's, apart from the luck of the rows.

        If the density is right, the rows' scores are standard normal. If it smooths detail away, held-out rows lie
        closer to the others than normal numbers do, by an amount that estimates the Kullback–Leibler divergence.
        """
        data, folds = self._trial
        rng = stream(0, Purpose.CHECK, 17)
        even = rng.random(len(folds)) * np.quantile(data.weights, 0.95) < data.weights
        scores = self.scores(data[even])[0]
        parts = [folds[even] == 1]
        if parts[0].sum() < _FEW_QUERIES:  # the result would hang on which rows they are, so all take turns
            parts = [folds[even] == fold for fold in np.unique(folds[even])]
        parts = [part for part in parts if part.sum() >= 2 and (~part).sum() > _NEIGHBOURS]
        if not scores.size or not parts:
            return self._overfit
        seen = np.concatenate([_log_room(scores, part) for part in parts])
        normals = (rng.standard_normal(scores.shape) for _ in range(_NULL_TRIALS))
        null = np.concatenate([_log_room(trial, part) for trial in normals for part in parts])
        misfit = null.mean() - seen.mean()
        noise = null.std() * (1 / len(seen) + 1 / len(null)) ** 0.5
        return self._overfit + (misfit if misfit > _SIGNIFICANT * noise else 0.0)


def _log_room(scores: Floats, held_out: Flags) -> Floats:
    """For held-out rows: the log of the normal mass, up to a constant, that holds their nearest other rows."""
    from scipy.spatial import KDTree

    queries = scores[held_out][:_QUERIES]
    distances = KDTree(scores[~held_out]).query(queries, _NEIGHBOURS)[0][:, -1]
    return scores.shape[1] * np.log(distances + 1e-9) - 0.5 * row_sums(queries**2)
