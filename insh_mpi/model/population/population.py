"""The prior and the random effects together, and the prior of one subject's own values that follows from them."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Floats
from ...inputs.draws import listed
from ...quasi_random import sobol
from ...seeds import Purpose, stream
from ..distributions import Categorical, Entry
from ..prior import Draws, Prior
from .covariates import Covariates
from .dropout import Dropout
from .effects import RandomEffects
from .variables import Values

_DRAWS = 4096
_FAR = 6.0  # as a normal score, to find a variable's bounds
_FEW_VALUES = 64
_WEAKEST = 0.1  # correlation that is kept
_OFF_TYPICAL = 0.5  # sds, so that their spreads act on a subject
_NEAR_TYPICAL = 0.05  # share of their spread over which the first-order score needs the random effects


@dataclass(frozen=True)
class _Scale:
    """A normal variable, on a scale that keeps the bounds. Either may be infinite."""

    lower: float
    upper: float
    centre: float = 0.0
    sd: float = 1.0

    def scores(self, values: Floats) -> Floats:
        if self.upper < np.inf:
            values = special.logit(np.clip((values - self.lower) / (self.upper - self.lower), 1e-12, 1 - 1e-12))
        elif self.lower > -np.inf:
            values = np.log(np.maximum(values - self.lower, 1e-300))
        return (values - self.centre) / self.sd

    def __call__(self, score: Floats) -> Floats:
        values = self.centre + self.sd * score
        if self.upper < np.inf:
            return self.lower + (self.upper - self.lower) * special.expit(values)
        return self.lower + np.exp(values) if self.lower > -np.inf else values


def _fitted_scale(values: Floats, extremes: Floats) -> _Scale:
    least = extremes.min()
    most = extremes.max()
    room = 0.5 * values.std()
    if values.min() - least < room and most - values.max() < room:
        scale = _Scale(least - 1e-3 * room, most + 1e-3 * room)
    else:
        scale = _Scale(0.0 if least > 0 else -np.inf, np.inf)
    scores = scale.scores(values)
    return _Scale(scale.lower, scale.upper, float(scores.mean()), float(scores.std()))


class Population:
    """Subjects who are alike but for what is recorded of them, as in a study without [random]."""

    parameters: Collection[str] = ()  # of the prior, that set how subjects differ
    spreads: Sequence[str] = ()  # those of them that are a random effect's sd, in the order of [random]

    def __init__(self, covariates: Covariates | None = None, dropout: Dropout | None = None) -> None:
        self.covariates = covariates or Covariates()
        self.dropout = dropout or Dropout()
        self.one_subject_identifies = not self.covariates.names  # whether its data could tell all parameters apart
        # Whether the Fisher information needs the model only beside the typical subject.
        self.typical_suffices = not self.covariates.names

    def describe(self) -> list[str]:
        return self.covariates.describe()

    def _sampled(self, prior: Prior, count: int, rng: np.random.Generator) -> Draws:
        draws = prior.sample(count, rng)
        if self.covariates.names:
            draws.values |= {name: x[:, None] for name, x in self.covariates.at(rng.random(count)).items()}
        return draws

    def notes(self, is_singular: bool) -> list[str]:
        """To go with a design's value."""
        return []

    def examples(self, prior: Prior, count: int, rng: np.random.Generator) -> tuple[Draws, str]:
        """Values for the model's function, and a label for its curves there."""
        if self.covariates.names:
            return self._sampled(prior, count, rng), f"mean response of {count} subjects"
        if prior.is_local:
            return prior.sample(1, rng), "mean response"
        return prior.sample(count, rng), f"mean response, {count} prior draws"

    def of_a_subject(self, draws: Draws, with_latent: bool) -> Draws:
        """Values for the model's function, from the prior's: always of one subject, on whom each parameter acts."""
        return draws

    def typical(self, prior: Prior) -> Draws:
        """Values for the model's function."""
        return prior.centre

    def with_prior(self, prior: Prior) -> "Population":
        return self

    def prior_of_the_model(self, prior: Prior) -> Prior:
        return prior


class MixedPopulation(Population):
    def __init__(
        self,
        prior: Prior,
        effects: RandomEffects,
        taken: Collection[str],
        noise: Collection[str],
        first_order: bool,
        one_curve: bool,
        recorded: Population,
    ) -> None:
        """The model has `taken` these names as arguments. With `one_curve`, a tangent along one factor can serve."""
        super().__init__(recorded.covariates, recorded.dropout)
        self.one_subject_identifies = False  # they never tell a spread from a typical value
        self.prior = prior
        self.effects = effects
        self.arguments = set(taken)
        self.noise = set(noise)
        self.parameters = effects.parameters
        self._linearity = first_order, one_curve
        self.spreads = effects.spreads
        self.typical_suffices &= first_order and effects.classes == 1
        self.is_near = near = self.typical_suffices and one_curve and prior.is_local
        names = [
            name
            for name in (*effects.names, *prior.names, *self.covariates.names)
            if name in self.arguments | self.noise
        ]
        numbers = sobol(_DRAWS, prior.size + effects.size + 1, stream(0, Purpose.CHECK, 29))
        normal = special.ndtri(numbers[:, :-1])
        sample, extremes = (self._sample(x, numbers[:, -1]) for x in (normal, np.clip(3 * normal, -_FAR, _FAR)))
        self._entries = {name: self._entry(sample[name], extremes[name]) for name in names}
        scores = {name: x.scores(sample[name]) for name, x in self._entries.items() if isinstance(x, _Scale)}
        # Stand-ins are built over this, and the model is tried and scanned on it.
        self.individual = Prior({**self._entries, **prior.fixed}, correlations=() if near else _correlated(scores))

    def _sample(self, normal: Floats, uniform: Floats) -> dict[str, Floats]:
        size = self.prior.size
        share = _NEAR_TYPICAL if self.is_near else 1.0
        around = self.prior.draws(normal[:, :size], around_nominal=True).latent
        at_nominal = self.prior.draws(normal[:, :size]).latent
        own = by_name(self.prior.at(at_nominal + share * (around - at_nominal)))
        parameters = by_name(self.prior.at(at_nominal))
        classes = self.effects.pick_classes(parameters, uniform)
        recorded = self.covariates.at(stream(0, Purpose.CHECK, 63).random(len(normal)))
        return own | recorded | self.effects.at(parameters, share * normal[:, size:], classes)

    @staticmethod
    def _entry(values: Floats, extremes: Floats) -> Entry:
        levels, counts = np.unique(values, return_counts=True)
        if len(levels) > _FEW_VALUES:
            return _fitted_scale(values, extremes)
        return Categorical(levels, counts / counts.sum()) if len(levels) > 1 else float(levels[0])

    def draws(self, values: Values, shape: tuple[int, ...], with_latent: bool) -> Draws:
        """Subjects' own values, flattened, as the model takes them. Only a stand-in needs their latent coordinates."""
        own = {name: np.broadcast_to(values[name], shape).reshape(-1, 1) for name in self._entries}
        count = int(np.prod(shape))
        own |= {name: np.broadcast_to(value, (count, 1)) for name, value in self.prior.fixed.items()}
        draws = Draws.of_values(own)
        draws.for_derivatives = True
        if with_latent:
            unlinked = {}
            for name, entry in self._entries.items():
                if isinstance(entry, _Scale):
                    unlinked[name] = entry.scores(own[name][:, 0])
                elif isinstance(entry, Categorical):
                    unlinked[name] = np.abs(own[name] - entry.values).argmin(axis=1) * 1.0
            draws.latent = self.individual.latent_of(unlinked)
        return draws

    def of_a_subject(self, draws: Draws, with_latent: bool) -> Draws:
        parameters = by_name(draws)
        normal = np.full((len(draws), self.effects.size), _OFF_TYPICAL * (_NEAR_TYPICAL if self.is_near else 1))
        own = self.effects.at(parameters, normal, np.zeros(len(draws), int))
        return self.draws(parameters | own, (len(draws),), with_latent)

    def typical(self, prior: Prior) -> Draws:
        parameters = by_name(prior.centre)
        own = self.effects.at(parameters, np.zeros((1, self.effects.size)), np.zeros(1, int))
        return self.draws(parameters | own, (1,), with_latent=False)

    def with_prior(self, prior: Prior) -> "MixedPopulation":
        return MixedPopulation(prior, self.effects, self.arguments, self.noise, *self._linearity, self)

    def prior_of_the_model(self, prior: Prior) -> Prior:
        return self.individual

    def describe(self) -> list[str]:
        typical = {name: value.item() for name, value in self.prior.centre.values.items()}
        return [*(f"random {line}" for line in self.effects.describe(typical)), *super().describe()]

    def notes(self, is_singular: bool) -> list[str]:
        suspects = [x.name for x in self.effects.known if is_singular or x.categories is not None]
        if not suspects:
            return []
        return [
            f"[random] is for hidden values. If {listed(suspects)} is recorded for each subject, it is a covariate and "
            "not a random effect: move it to [covariates]."
        ]

    def examples(self, prior: Prior, count: int, rng: np.random.Generator) -> tuple[Draws, str]:
        """Each from a population of its own, drawn from the prior."""
        parameters = by_name(self._sampled(prior, count, rng))
        classes = self.effects.pick_classes(parameters, rng.random(count))
        own = self.effects.at(parameters, rng.standard_normal((count, self.effects.size)), classes)
        return self.draws(parameters | own, (count,), with_latent=True), f"mean response of {count} subjects"


def by_name(draws: Draws) -> dict[str, Floats]:
    return {name: value[:, 0] for name, value in draws.values.items()}


def _correlated(scores: dict[str, Floats]) -> list[tuple[str, str, float]]:
    """A little weakened, so that they always hold together."""
    matrix = np.atleast_2d(np.corrcoef(list(scores.values()))) if scores else np.eye(0)
    if not (np.abs(np.triu(matrix, 1)) > _WEAKEST).any():
        return []
    pairs = itertools.combinations(enumerate(scores), 2)
    return [(first, second, 0.98 * float(matrix[i, j])) for (i, first), (j, second) in pairs]
