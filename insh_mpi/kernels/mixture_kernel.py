"""A mixture of normals as a triangular map from independent normal scores (Rosenblatt 1952), and its inverse."""

import math

from ..arrays import Floats, Ints
from .compiled import inlined, kernel

_NEGLIGIBLE = 1e-18
_FAR = 8.0  # scores end here
_ROOT_TWO = math.sqrt(2)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@inlined
def _tail(value: float, side: float, shares: Floats, centres: Floats, sds: Floats) -> tuple[float, float]:
    """The mixture's mass below `value` (above it for side -1), and its density there."""
    mass = density = 0.0
    for k in range(len(shares)):
        if shares[k] > _NEGLIGIBLE:
            score = side * (value - centres[k]) / sds[k]
            mass += shares[k] * 0.5 * math.erfc(-score / _ROOT_TWO)
            density += shares[k] * math.exp(-0.5 * score * score) / (_ROOT_TWO_PI * sds[k])
    return mass, density


@inlined
def _quantile(score: float, shares: Floats, centres: Floats, sds: Floats) -> float:
    """Newton's method on the log of the nearer tail, kept between the components' own quantiles."""
    score = min(max(score, -_FAR), _FAR)
    side = 1.0 if score < 0 else -1.0
    wanted = 0.5 * math.erfc(abs(score) / _ROOT_TWO)
    lower = math.inf
    upper = -math.inf
    value = 0.0
    for k in range(len(shares)):
        if shares[k] > _NEGLIGIBLE:
            own = centres[k] + sds[k] * score
            lower = min(lower, own)
            upper = max(upper, own)
            value += shares[k] * own
    for _ in range(100 if lower < upper else 0):
        mass, density = _tail(value, side, shares, centres, sds)
        excess = math.log((mass + 1e-300) / wanted)
        if side * excess > 0:
            upper = value
        else:
            lower = value
        trial = value - side * excess * mass / (density + 1e-300)
        value = trial if lower < trial < upper or abs(excess) < 1e-7 else (lower + upper) / 2
        if abs(excess) < 1e-7:
            return min(max(value, lower), upper)
    return value


@inlined
def _normalise(logs: Floats, shares: Floats) -> None:
    top = -math.inf
    total = 0.0
    for k in range(len(logs)):
        top = max(top, logs[k])
    for k in range(len(logs)):
        shares[k] = math.exp(logs[k] - top) if logs[k] > top - 700 else 0.0
        total += shares[k]
    for k in range(len(logs)):
        shares[k] /= total


@kernel("void(f8[:,::1], i8[:,::1], f8[::1], b1, i8, f8[::1], f8[:,::1], f8[:,:,::1], i8[:,::1], f8[:,::1], f8[:,::1])")
def transport(
    given: Floats,
    levels: Ints,
    uniforms: Floats,
    from_scores: bool,
    split: int,
    log_weights: Floats,
    means: Floats,
    roots: Floats,
    labels: Ints,
    work: Floats,
    out: Floats,
) -> None:
    """Fills `out` with points or, from points, the nearer tail's mass (negative for the upper one).

    A draw uses the components with its first level and, from coordinate `split` on, those with its second too. Where
    that is -1, it is drawn with `uniforms`. The last column of `out` gets its probability.
    `work` is (4 + size, component).
    """
    logs = work[0]
    shares = work[1]
    centres = work[2]
    sds = work[3]
    residuals = work[4:]
    count, size = means.shape
    for row in range(len(given)):
        for k in range(count):
            logs[k] = log_weights[k] if labels[k, 0] == levels[row, 0] else -math.inf
        # Draws of the nuisance parameters come in long runs with the same first scores, whose quantiles are known.
        repeats = row > 0 and levels[row, 0] == levels[row - 1, 0]
        for column in range(size + 1):
            if column == split:
                _normalise(logs, shares)
                if levels[row, 1] < 0:
                    ticket = uniforms[row]
                    for k in range(count):
                        if shares[k] > 0 and ticket >= 0:
                            levels[row, 1] = labels[k, 1]
                            ticket -= shares[k]
                probability = 0.0
                for k in range(count):
                    probability += shares[k] * (labels[k, 1] == levels[row, 1])
                out[row, size] = probability
                for k in range(count if probability > 0 else 0):
                    if labels[k, 1] != levels[row, 1]:
                        logs[k] = -math.inf
            if column == size:
                break
            _normalise(logs, shares)
            for k in range(count):
                centres[k] = means[k, column]
                sds[k] = roots[k, column, column]
                for earlier in range(column if logs[k] > -math.inf else 0):
                    centres[k] += roots[k, column, earlier] * residuals[earlier, k]
            value = given[row, column]
            repeats = repeats and column < split and value == given[row - 1, column]
            if from_scores and repeats:
                value = out[row, column] = out[row - 1, column]
            elif from_scores:
                value = out[row, column] = _quantile(value, shares, centres, sds)
            else:
                below, above = _tail(value, 1.0, shares, centres, sds)[0], _tail(value, -1.0, shares, centres, sds)[0]
                out[row, column] = below + 1e-300 if below < above else -above - 1e-300
            for k in range(count):
                if logs[k] > -math.inf:
                    residuals[column, k] = (value - centres[k]) / sds[k]
                    logs[k] -= 0.5 * residuals[column, k] ** 2 + math.log(sds[k])
