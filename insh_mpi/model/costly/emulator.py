"""Curves as a function of the parameters and the other factors: features of those inputs, combined linearly."""

import math

import numpy as np
from scipy import special

from ...arrays import Flags, Floats, blocks
from ...executor import Arrays
from .. import network

_MAX_TERMS = 1000
_MAX_DEGREE = 14
_SOLVES_A_TERM = 3
_REACH = 5.0  # inputs are squashed smoothly into this, so that no feature runs away beyond the training draws
_COMPONENTS = 48  # of the curves, on which a network is trained
_BLOCK = 512
_FEW = 512  # draws; those of a gradient, which differences the model, are no more
_SINGLE_REACH = 3000  # weights up to this size keep float32's rounding below about 0.003 noise sds


def _monomials(latent: Floats, degree: int) -> Floats:
    """(term, draw): every product of up to `degree` coordinates."""
    coordinates = np.ascontiguousarray(latent.T) / 2
    size = len(coordinates)
    terms = np.empty((math.comb(size + degree, degree), len(latent)))
    terms[0] = 1
    starts = [0] * size
    end = 1  # terms[starts[k]:end] are those of the last degree with no coordinate before k
    for _ in range(degree):
        position = end
        for k, coordinate in enumerate(coordinates):
            count = end - starts[k]
            np.multiply(terms[starts[k] : end], coordinate, out=terms[position : position + count])
            starts[k] = position
            position += count
        end = position
    return terms


class Emulator:
    """`arrays` hold its `coefficients`, and a polynomial's `degree` or a network's layers."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays
        self._layers = [arrays[name] for name in sorted(arrays) if name.startswith("layer")]
        self._single = [layer.astype(np.float32) for layer in self._layers]

    def __str__(self) -> str:
        return "a neural network" if self._layers else f"a polynomial of degree {self.arrays['degree']}"

    def _features(self, inputs: Floats) -> Floats:
        squashed = _REACH * np.tanh(inputs / _REACH)
        if "bounded" in self.arrays:
            squashed = np.where(self.arrays["bounded"], 2 * special.erf(inputs / 2**0.5), squashed)
        if self._layers:
            return network.features(self._single if inputs.dtype == np.float32 else self._layers, squashed)
        return _monomials(squashed, int(self.arrays["degree"]))[1:].T

    def fitted(self, inputs: Floats, curves: Floats) -> "Emulator":
        """By least squares. `curves` are (draw, response, node)."""
        centre = curves.mean(axis=0)
        means = sum(self._features(inputs[part]).sum(axis=0) for part in blocks(len(inputs), _BLOCK)) / len(inputs)
        gram = 0.0
        products = 0.0
        for part in blocks(len(inputs), _BLOCK):
            terms = self._features(inputs[part]) - means
            gram = gram + terms.T @ terms
            products = products + terms.T @ (curves[part] - centre).reshape(len(terms), -1)
        linear = np.linalg.solve(gram + np.diag(1e-11 * np.diag(gram) + 1e-30), products)
        coefficients = np.vstack([linear, centre.ravel() - means @ linear]).reshape(-1, *centre.shape)
        return Emulator(self.arrays | {"coefficients": coefficients})

    def predict(self, inputs: Floats, combination: Floats, precise: bool = True) -> Floats:
        """(response, draw, point), where each point is a `combination`, (node, point), of the grid's nodes."""
        used = combination.any(axis=1)
        coefficients = self.arrays["coefficients"]
        weights = (coefficients[..., used] @ combination[used]).reshape(len(coefficients), -1)
        values = np.empty((len(inputs), weights.shape[1]))
        linear = weights[:-1]
        if self._layers and not precise and len(inputs) > _FEW and np.linalg.norm(linear, axis=0).max() < _SINGLE_REACH:
            inputs = inputs.astype(np.float32)
            linear = linear.astype(np.float32)
        for part in blocks(len(inputs), _BLOCK):
            values[part] = self._features(inputs[part]) @ linear
        values += weights[-1]
        return values.reshape(len(inputs), -1, combination.shape[1]).swapaxes(0, 1)


def fit_polynomial(inputs: Floats, curves: Floats, bounded: Flags | None = None) -> Emulator:
    """Of the highest degree that so many curves support. A `bounded` input is taken on a uniform scale."""
    count, size = inputs.shape
    most = min(count / _SOLVES_A_TERM, _MAX_TERMS)
    degree = max((x for x in range(1, _MAX_DEGREE + 1) if math.comb(size + x, x) <= most), default=1)
    scales = {} if bounded is None else {"bounded": bounded}
    return Emulator({"degree": np.array(degree), **scales}).fitted(inputs, curves)


def fit_network(inputs: Floats, curves: Floats, steps: int, rng: np.random.Generator) -> Emulator:
    flat = curves.reshape(len(curves), -1) - curves.mean(axis=0).ravel()
    components = flat @ np.linalg.eigh(flat.T @ flat)[1][:, -_COMPONENTS:]
    targets = components / (components[:, -1].std() + 1e-300)
    layers = network.train(_REACH * np.tanh(inputs / _REACH), targets, steps, rng)
    return Emulator({f"layer{depth}": layer for depth, layer in enumerate(layers)}).fitted(inputs, curves)
