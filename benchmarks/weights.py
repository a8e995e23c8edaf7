"""Optimal weights on long lists, beside a plain NumPy solver. Both start from the regressors, and end at a bound."""

import time

from common import hardware, print_header, print_row, verdict  # isort: skip

import numpy as np

from insh_mpi.design.candidates import grid_of
from insh_mpi.estimators.exchanges import Exchanges
from insh_mpi.estimators.weights import Group, optimal_weights
from insh_mpi.goals.a_optimal import Trace
from insh_mpi.goals.d_optimal import LogDeterminant

GAP = 1e-6  # of the efficiency bound from 1


def quadratic(points):
    x, y, z = points.T
    return np.array([x**0, x, y, z, x * x, y * y, z * z, x * y, x * z, y * z])


def exponentials(x):
    return np.array([np.exp(-x), -x * np.exp(-x), np.exp(-2 * x), -x * np.exp(-2 * x)])


def ours(regressors, weighing):
    size, count = regressors.shape
    criterion = LogDeterminant(np.eye(size)[None], 1) if weighing is None else Trace(weighing[None])
    utility = Exchanges([regressors[None]], np.zeros((1, size, size)), criterion)
    scale = abs if weighing is not None else lambda _: size
    weights = optimal_weights(utility, [Group(slice(0, count), 1.0)], np.ones(count), lambda x: GAP * scale(x))
    return weights.utility, 1 - (weights.bound - weights.utility) / scale(weights.utility)


def plain(regressors, weighing):
    """Passes over all points, between which the best few dozen trade weight in pairs, by Newton steps."""
    size, count = regressors.shape
    rows = np.random.default_rng(0).choice(count, 4 * size, replace=False)
    weights = np.full(len(rows), 1 / len(rows))

    def pulls(inverse, columns):
        return (inverse if weighing is None else weighing @ inverse) @ columns

    def sensitivities(inverse, columns):
        pulled = pulls(inverse, columns)
        return np.einsum("pc,pc->c", pulled, columns if weighing is None else pulled)

    while True:
        inverse = np.linalg.inv((regressors[:, rows] * weights) @ regressors[:, rows].T)
        each = sensitivities(inverse, regressors)
        bound = each[rows] @ weights / each.max()
        if bound > 1 - GAP:
            return (-np.linalg.slogdet(inverse)[1] if weighing is None else -each[rows] @ weights), bound
        new = np.setdiff1d(np.argpartition(each, -4 * size)[-4 * size :], rows)
        rows = np.r_[rows, new]
        weights = np.r_[weights, np.zeros(len(new))]
        own = regressors[:, rows]
        for _ in range(100 * size):
            inverse = np.linalg.inv((own * weights) @ own.T)
            each = sensitivities(inverse, own)
            pair = [each.argmax(), np.where(weights > 0, each, np.inf).argmin()]
            if (gap := each[pair[0]] - each[pair[1]]) < (1 - bound) * each[pair[0]] / 100:
                break
            inner = own[:, pair].T @ inverse @ own[:, pair]
            outer = inner if weighing is None else 2 * pulls(inverse, own[:, pair]).T @ pulls(inverse, own[:, pair])
            step = min(gap / max((inner * outer * [[1, -1], [-1, 1]]).sum(), 1e-300), weights[pair[1]])
            weights[pair] += [step, -step]
        rows, weights = rows[weights > 0], weights[weights > 0]


def timed(solver, *arguments):
    runs = []
    for _ in range(3):
        started = time.perf_counter()
        found = solver(*arguments)
        runs.append(time.perf_counter() - started)
    return *found, min(runs)


if __name__ == "__main__":
    cube = quadratic(grid_of([np.linspace(-1, 1, 101)] * 3))
    nodes, masses = np.polynomial.legendre.leggauss(3)
    rooted = quadratic(grid_of([nodes] * 3)) * np.sqrt(grid_of([masses / 2] * 3).prod(axis=1))
    decays = exponentials(3 * np.arange(1, 10_001) / 10_000)
    problems = {
        "101³ points, log det": (cube, None, -7.455396),
        "the same, trace": (cube, np.eye(10), -29.925476),
        "the same, mean prediction variance": (cube, np.linalg.cholesky(rooted @ rooted.T).T, -5.275410),
        "exponentials at 10,000 points, log det": (decays, None, -20.511945),
        "the same, trace ": (decays, np.eye(4), -53_848.275),
    }
    print(hardware())
    print_header("problem", "known", "ours", "its bound", "seconds", "plain NumPy", "seconds", "no slower")
    for name, (regressors, weighing, known) in problems.items():
        value, bound, seconds = timed(ours, regressors, weighing)
        other, _, its_seconds = timed(plain, regressors, weighing)
        shown = (f"{x:.8g}" for x in (known, value, bound))
        print_row(name, *shown, seconds, f"{other:.8g}", its_seconds, verdict(seconds <= its_seconds))
