"""Studies for live experiments, and plain grids that give their exact answers."""

import numpy as np
from scipy import special
from support import normal, one_factor

from insh_mpi import Study

NOISE = {"family": "normal", "additive_sd": 0.5}


def middles(count):
    return (np.arange(count) + 0.5) / count


def grid_of(*axes):
    """Each is (value, 1), so that it broadcasts with points."""
    return [axis.reshape(-1, 1) for axis in np.meshgrid(*axes, indexing="ij")]


def line(x, a, b):
    return a + b * x


def line_study(model=None, prior=None, design=None, **utility):
    return Study(
        model={"mean": line, **NOISE} | (model or {}),
        prior={"a": normal(0, 1), "b": normal(0, 1)} | (prior or {}),
        design=one_factor(1) | (design or {}),
        utility=utility,
    )


def run(live, measure, steps):
    """Its points and results, for one factor."""
    rows = []
    for _ in range(steps):
        (x,) = live.ask().values()
        rows.append((x, measure(x)))
        live.tell(*rows[-1])
    return np.array(rows).T


def assert_posterior(live, grid, fits, within=0.08, notes=0):
    """`grid` holds equally probable values by name. `within` is in posterior sds, and in nats."""
    assert len(live.notes) == notes
    weights = special.softmax(fits)
    for name, values in grid.items():
        mean = weights @ values.ravel()
        sd = np.sqrt(weights @ (values.ravel() - mean) ** 2)
        assert abs(live.mean[name] - mean) <= within * sd, name
        assert abs(live.sd[name] - sd) <= within * sd, name
    assert abs(live.gain - special.xlogy(weights, weights * len(weights)).sum()) <= 2 * within


def information(probabilities, classes=None):
    """Between the outcome and the class, from (equally probable draw, outcome)."""
    if classes is not None:
        probabilities = probabilities.reshape(classes, -1, probabilities.shape[1]).mean(axis=1)
    return special.entr(probabilities.mean(axis=0)).sum() - special.entr(probabilities).sum(axis=1).mean()
