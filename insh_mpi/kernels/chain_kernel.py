"""Sums over the states of a Markov chain, for many parameter values at once.

Arrays are flat float32, laid out as (vector, state or outcome, node), and the nodes fill whole SIMD vectors.
"""

import math
from typing import Any

import numpy as np

from .compiled import kernel
from .simd import LANES, add, fma, largest, load, maximum, splat, store, subtract

_TAIL_SDS = 5.0  # with a few terms more, they leave out about 1e-7 of a Poisson distribution
_TAIL_TERMS = 7
_LEAST_LOG_WEIGHT = -19.0
_TOGETHER = 4  # vectors, which share each load of a jump
STRIDE = _TOGETHER * LANES  # of a state, in the work space
# Denormal numbers are slow, so nothing falls below the floor in a solve, and what is that small comes out as 0.
_FLOOR = np.float32(1e-22)
_NONE = np.float32(1e-15)
_NEGLIGIBLE = np.float32(1e-12)
_ZERO = np.float32(0)


@kernel("void(f4[::1], i8, i8, i4[::1], f4[::1], f8, f4[::1], f4[::1], f4[::1], f4[::1])")
def uniformise(
    vectors: Any,
    nodes: int,
    first: int,
    neighbours: Any,
    jumps: Any,
    mean: float,
    now: Any,
    then: Any,
    given: Any,
    out: Any,
) -> None:
    """Σₖ Poisson(k; mean) Pᵏ v for each vector v, at the nodes from `first` on (Jensen 1953), by Horner's rule.

    For each state, `jumps` holds minus the probability of leaving it and then one for each of its `neighbours`.
    """
    states = len(given) // STRIDE
    count = len(vectors) // (states * nodes)
    width = len(neighbours) // states
    terms = int(mean + _TAIL_SDS * math.sqrt(mean)) + _TAIL_TERMS
    floor = splat(_FLOOR)
    for group in range(0, count, _TOGETHER):
        for slot in range(_TOGETHER):
            start = min(group + slot, count - 1) * states * nodes + first
            for state in range(states):
                store(given, state * STRIDE + slot * LANES, add(load(vectors, start + state * nodes), floor))
                store(now, state * STRIDE + slot * LANES, floor)
        for term in range(terms - 1, -1, -1):
            log_weight = term * math.log(mean) - mean - math.lgamma(term + 1)
            counts = log_weight > _LEAST_LOG_WEIGHT
            weight = splat(np.float32(math.exp(log_weight)))
            for state in range(states):
                own = state * STRIDE
                a = b = c = d = floor
                if counts:
                    a = fma(weight, load(given, own), floor)
                    b = fma(weight, load(given, own + LANES), floor)
                    c = fma(weight, load(given, own + 2 * LANES), floor)
                    d = fma(weight, load(given, own + 3 * LANES), floor)
                jump = state * (width + 1) * LANES
                p = load(jumps, jump)
                a = fma(p, load(now, own), a)
                b = fma(p, load(now, own + LANES), b)
                c = fma(p, load(now, own + 2 * LANES), c)
                d = fma(p, load(now, own + 3 * LANES), d)
                for k in range(width):
                    p = load(jumps, jump + (k + 1) * LANES)
                    other = neighbours[np.uint64(state * width + k)]
                    a = fma(p, load(now, other), a)
                    b = fma(p, load(now, other + LANES), b)
                    c = fma(p, load(now, other + 2 * LANES), c)
                    d = fma(p, load(now, other + 3 * LANES), d)
                store(then, own, add(load(now, own), a))
                store(then, own + LANES, add(load(now, own + LANES), b))
                store(then, own + 2 * LANES, add(load(now, own + 2 * LANES), c))
                store(then, own + 3 * LANES, add(load(now, own + 3 * LANES), d))
            now, then = then, now
        for slot in range(min(_TOGETHER, count - group)):
            start = (group + slot) * states * nodes + first
            for state in range(states):
                result = subtract(load(now, state * STRIDE + slot * LANES), splat(_NONE))
                store(out, start + state * nodes, maximum(result, splat(_ZERO)))


@kernel("void(f4[::1], i8, i8[::1], f4[::1])")
def sum_classes(vectors: Any, nodes: int, edges: Any, out: Any) -> None:
    """A class is a run of states, between two `edges`."""
    classes = len(edges) - 1
    states = edges[classes]
    for vector in range(len(vectors) // (states * nodes)):
        for kind in range(classes):
            for node in range(0, nodes, LANES):
                total = splat(_ZERO)
                for state in range(edges[kind], edges[kind + 1]):
                    total = add(total, load(vectors, (vector * states + state) * nodes + node))
                store(out, (vector * classes + kind) * nodes + node, total)


@kernel("void(f4[::1], i8, i8[::1], i8[::1], i8[::1], f4[::1], f4[::1], f4[::1], f4[::1], f4[::1])")
def carry(
    vectors: Any,
    nodes: int,
    edges: Any,
    families: Any,
    outcomes: Any,
    emission: Any,
    bounds: Any,
    matrix: Any,
    part: Any,
    out: Any,
) -> None:
    """out[child] += Σₛ vectors[its parent, s] emission[its outcome, class of s] matrix[s].

    Parent p has the children between families[p] and families[p + 1]. `bounds` are the emission's largest over nodes.
    """
    classes = len(edges) - 1
    states = edges[classes]
    size = len(part)
    is_shared = len(emission) == len(bounds)
    for kind in range(classes):
        for parent in range(len(families) - 1):
            is_needed = False
            for child in range(families[parent], families[parent + 1]):
                is_needed |= bounds[outcomes[child] * classes + kind] > 0
            if not is_needed:
                continue
            for place in range(0, size, LANES):
                store(part, place, splat(_ZERO))
            for state in range(edges[kind], edges[kind + 1]):
                own = (parent * states + state) * nodes
                top = splat(_ZERO)
                for node in range(0, nodes, LANES):
                    top = maximum(top, load(vectors, own + node))
                if largest(top) > _NEGLIGIBLE:
                    for row in range(0, size, nodes):
                        for node in range(0, nodes, LANES):
                            entry = load(matrix, state * size + row + node)
                            store(part, row + node, fma(load(vectors, own + node), entry, load(part, row + node)))
            for child in range(families[parent], families[parent + 1]):
                cell = outcomes[child] * classes + kind
                if bounds[cell] > 0:
                    for row in range(0, size, nodes):
                        for node in range(0, nodes, LANES):
                            share = splat(bounds[cell]) if is_shared else load(emission, cell * nodes + node)
                            place = child * size + row + node
                            store(out, place, fma(share, load(part, row + node), load(out, place)))
