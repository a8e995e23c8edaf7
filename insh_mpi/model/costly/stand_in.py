"""What is read in place of a costly model: curves along one factor, from an emulator or from stored solves."""

import numpy as np

from ...arrays import Flags, Floats
from ...design.factor import Factor
from ...design.listed import Listed
from ...design.schedule import Schedule
from ...executor import Arrays
from ..likelihood import Likelihood
from ..prior import Prior
from .emulator import Emulator
from .grid import Grid

_TIME_NAMES = ("t", "time", "times", "second", "minute", "hour", "day", "week", "month", "year")
_INPUT_REACH = 2.0  # a factor's range, as an emulator's input, beside latent coordinates of sd 1
_AT_A_BOUND = 0.12  # share of the training solves at each end of a factor, where good designs often lie


class Inputs:
    """The factor along which curves run, and the others as an emulator's inputs."""

    def __init__(self, space: Schedule, prior: Prior) -> None:
        def unsuited(k: int) -> tuple[bool, ...]:
            factor = space.factors[k]
            name = space.names[k].lower()
            return factor.per_arm, bool(factor.labels), name not in _TIME_NAMES and name[:-1] not in _TIME_NAMES[2:]

        self.axis = min(range(len(space.factors)), key=unsuited)
        self._factors = space.factors
        self._prior = prior
        self.others = [k for k in range(len(space.factors)) if k != self.axis]
        self.factor = space.factors[self.axis]
        self._candidates = None
        if isinstance(space, Listed):  # one solve gives them all
            self.others = []
            self.factor = space.numbers
            self._candidates = space.candidates

    def along(self, points: Floats) -> Floats:
        """Their places on a curve."""
        return points[:, self.axis] if self._candidates is None else self._candidates.rows_of(points) * 1.0

    def curve(self, places: Floats) -> Floats:
        """Points at these, whose other factors are still to be set."""
        if self._candidates is not None:
            return self._candidates.table[places.astype(int)]
        points = np.zeros((len(places), len(self._factors)))
        points[:, self.axis] = places
        return points

    @staticmethod
    def _position(factor: Factor, values: Floats) -> Floats:
        """From 0 to 1. An amount is measured on a log scale too, where its low end would otherwise be crowded."""
        extent = factor.upper - factor.lower or 1.0
        share = (values - factor.lower) / extent
        if factor.lower < 0:
            return share
        ratio = extent / factor.lower if factor.lower else 100.0
        weight = ratio / (ratio + 3) if factor.lower else 0.4
        return (1 - weight) * share + weight * np.log1p(ratio * share) / np.log1p(ratio)

    def of(self, latent: Floats, settings: Floats) -> Floats:
        """(draw, input), from `settings`, which are (draw, factor) or one for all."""
        positions = [self._position(self._factors[k], settings[..., k]) for k in self.others]
        others = (np.broadcast_to(_INPUT_REACH * (2 * x - 1), len(latent)) for x in positions)
        return np.column_stack([self._prior.features(latent), *others])

    @property
    def bounded(self) -> Flags:
        """For each input: whether it is the normal score of a parameter with two bounds."""
        smooth = self._prior.bounded[self._prior.discrete :]
        levels = self._prior.features(self._prior.centre.latent).shape[1] - len(smooth)
        return np.pad(smooth, (levels, len(self.others)))

    def settings(self, uniform: Floats) -> Floats:
        """(draw, factor): allowed values of the other factors, from uniform numbers. The axis has NaN."""
        settings = np.full((len(uniform), len(self._factors)), np.nan)
        for k, numbers in zip(self.others, uniform.T, strict=True):
            factor = self._factors[k]
            if not factor.smooth:
                settings[:, k] = factor.spread(numbers)
                continue
            shares = np.unique(np.r_[np.linspace(0, 1, 200), np.geomspace(1e-15, 1, 300)])
            values = factor.lower + (factor.upper - factor.lower) * shares
            wanted = (numbers - _AT_A_BOUND) / (1 - 2 * _AT_A_BOUND)
            settings[:, k] = factor.snap(np.interp(wanted, self._position(factor, values), values))
        return settings


class NoiseUnits:
    """Curves are fitted on a scale where the noise has sd 1, so that equal errors matter equally."""

    def __init__(self, likelihood: Likelihood, prior: Prior, sizes: Floats) -> None:
        medians = {name: value.item() for name, value in prior.centre.values.items()}
        self._scales = [x.noise_scale(medians, size) for x, size in zip(likelihood.outputs, sizes, strict=True)]

    def of(self, means: Floats) -> Floats:
        return np.array([forth(mean) for (forth, _), mean in zip(self._scales, means, strict=True)])

    def means(self, units: Floats) -> list[Floats]:
        return [back(values) for (_, back), values in zip(self._scales, units, strict=True)]


class StandIn:
    """Built from plain arrays, which is how it reaches the ranks and the disk."""

    def __init__(self, arrays: Arrays, space: Schedule, likelihood: Likelihood, prior: Prior) -> None:
        self.inputs = Inputs(space, prior)
        self.units = NoiseUnits(likelihood, prior, arrays["sizes"])
        self.grid = Grid(arrays["times"], arrays["panels"])
        self.undefined = arrays["undefined"]
        self.emulator = Emulator(arrays) if "coefficients" in arrays else None

    def combination(self, design: Floats) -> Floats:
        """(node, point). A point at which the model is undefined has NaN."""
        matrix = self.grid.matrix(self.inputs.along(design))
        matrix[0, matrix[self.undefined].any(axis=0)] = np.nan
        return matrix

    def emulated(self, design: Floats, latent: Floats, precise: bool) -> Floats:
        """(response, draw, point), in noise units."""
        assert self.emulator is not None
        matrix = self.combination(design)
        if not self.inputs.others:
            return self.emulator.predict(self.inputs.of(latent, design[0]), matrix, precise)
        groups = np.unique(design[:, self.inputs.others], axis=0, return_inverse=True)[1].ravel()
        values = np.empty((self.emulator.arrays["coefficients"].shape[1], len(latent), len(design)))
        for group in range(groups.max() + 1):
            points = np.flatnonzero(groups == group)
            inputs = self.inputs.of(latent, design[points[0]])
            values[..., points] = self.emulator.predict(inputs, matrix[:, points], precise)
        return values
