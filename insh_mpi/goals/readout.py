"""A goal's value from posteriors of any shape."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..arrays import Floats
from ..kernels.pairs import Posteriors
from ..model.prior import Draws, Prior

Features = Callable[[Draws, Floats], Floats]  # of the draws and their state: (draw, feature)


class Readout(ABC):
    """`parts` are each dataset's posterior and, with two `terms`, that of the nuisance parameters given the rest."""

    terms = 1
    features: Features | None = None  # whose posterior means it needs

    @abstractmethod
    def expected(self, parts: Sequence[Posteriors]) -> Floats:
        """Each dataset's utility, averaged over its posterior."""

    @abstractmethod
    def realised(self, parts: Sequence[Posteriors], truth: Draws, fits: Floats) -> Floats:
        """Each dataset's utility at its true parameters, where its log-likelihood is `fits`."""

    def as_published(self, parts: Sequence[Posteriors], fits: Callable[[], Floats]) -> Floats:
        """As the paper's nested Monte Carlo reads it."""
        return self.expected(parts)


class Moments:
    """Features: some values and their squares, about their centre so that variances survive float32."""

    def __init__(self, values: Callable[[Prior, Draws], Floats], prior: Prior) -> None:
        self._values = partial(values, prior)
        self._centre = self._values(prior.centre)

    def centred(self, draws: Draws) -> Floats:
        return self._values(draws) - self._centre

    def __call__(self, draws: Draws, state: Floats) -> Floats:
        values = self.centred(draws)
        return np.hstack([values, values**2])

    @staticmethod
    def variances(posteriors: Posteriors) -> Floats:
        means, squares = np.split(posteriors.means, 2, axis=1)
        return np.maximum(squares - means**2, 0)
