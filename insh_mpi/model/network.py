"""A small neural network, for an emulator's features and for posteriors that are learned from simulations.

It is trained by Adam in the eigenbasis of each layer's gradients (SOAP, Vyas and others 2024), which on a smooth
function without noise reaches a far smaller error than plain Adam does in the same time.
"""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Floats, blocks

_WIDTH = 96
_DEPTH = 3
_BATCH = 256
_RATE = 0.01
_MOMENTUM = 0.95
_MEMORY = 0.99
_STEPS_A_BASIS = 25
_WARM_UP = 100


def features(layers: list[Floats], inputs: Floats) -> Floats:
    """(draw, feature). Each layer is a matrix of weights, with the biases as its last row."""
    for layer in layers:
        inputs = inputs @ layer[:-1]
        inputs += layer[-1]
        gate = np.tanh(inputs)
        gate += 1
        inputs *= gate
    return inputs


class _Optimiser:
    """For one layer."""

    def __init__(self, layer: Floats) -> None:
        self._mean = np.zeros_like(layer)
        self._square = np.zeros_like(layer)
        self._moments = [np.zeros((size, size), np.float32) for size in layer.shape]
        self._bases = [np.eye(size, dtype=np.float32) for size in layer.shape]

    def direction(self, gradient: Floats, step: int) -> Floats:
        if step % 2 == 0:
            for moment, sample in zip(self._moments, (gradient @ gradient.T, gradient.T @ gradient), strict=True):
                moment += 2 * (1 - _MEMORY) * (sample - moment)
        if step % _STEPS_A_BASIS == 0:
            self._bases = [np.linalg.eigh(moment)[1] for moment in self._moments]
        left, right = self._bases
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._square += (1 - _MEMORY) * ((left.T @ gradient @ right) ** 2 - self._square)
        size = np.sqrt(self._square / (1 - _MEMORY ** (step + 1))) + 1e-12
        return left @ np.clip(left.T @ self._mean @ right / size, -1, 1) @ right.T


def _gradients(layers: list[Floats], inputs: Floats, loss_gradient: Callable[[Floats], Floats]) -> list[Floats]:
    """Of the mean loss, by back-propagation."""
    values = [inputs]
    gains = []
    for layer in layers[:-1]:
        summed = values[-1] @ layer[:-1] + layer[-1]
        gate = 1 + np.tanh(summed)
        values.append(summed * gate)
        gains.append(gate + values[-1] * (2 - gate))
    error = loss_gradient(values[-1] @ layers[-1][:-1] + layers[-1][-1]) / len(inputs)
    gradients = []
    for layer, value in zip(layers[::-1], values[::-1], strict=True):
        gradients.append(np.vstack([value.T @ error, error.sum(axis=0)]))
        if gains:
            error = error @ layer[:-1].T * gains.pop()
    return gradients[::-1]


class Network:
    """In float32. It starts with outputs near 0."""

    def __init__(self, sizes: list[int], rng: np.random.Generator) -> None:
        pairs = itertools.pairwise(sizes)
        self.layers = [0.7 * rng.standard_normal((a + 1, b), np.float32) / (a + 1) ** 0.5 for a, b in pairs]
        self.layers[-1] *= 0.1
        self._optimisers = list(map(_Optimiser, self.layers))
        self._steps = 0

    def __call__(self, inputs: Floats) -> Floats:
        return features(self.layers[:-1], inputs) @ self.layers[-1][:-1] + self.layers[-1][-1]

    def step(self, inputs: Floats, loss_gradient: Callable[[Floats], Floats], rate: float) -> None:
        """`loss_gradient` is that of each row's loss in its outputs."""
        gradients = _gradients(self.layers, inputs, loss_gradient)
        for layer, optimiser, gradient in zip(self.layers, self._optimisers, gradients, strict=True):
            layer -= rate * optimiser.direction(gradient, self._steps)
        self._steps += 1


def _less(targets: Floats, outputs: Floats) -> Floats:
    return outputs - targets


def train(inputs: Floats, targets: Floats, steps: int, rng: np.random.Generator) -> list[Floats]:
    """The hidden layers of a network fitted to `targets`, which are centred and of about unit size."""
    network = Network([inputs.shape[1], *[_WIDTH] * _DEPTH, targets.shape[1]], rng)
    inputs = inputs.astype(np.float32)
    targets = targets.astype(np.float32)
    for part in blocks(steps, 1):
        step = part.start
        rows = rng.integers(len(inputs), size=_BATCH)
        rate = _RATE * min((step + 1) / _WARM_UP, 1) * (1 - step / steps) ** 2
        network.step(inputs[rows], partial(_less, targets[rows]), rate)
    return [layer.astype(float) for layer in network.layers[:-1]]
