"""The sizes at which an estimator serves each purpose."""

import math
from typing import NamedTuple


class Cut(NamedTuple):
    """From the full sizes to smaller ones."""

    share: float = 1.0  # of the samples
    most_samples: float = math.inf
    halves_inner: bool = False
    most_inner: float = math.inf
    least_samples: int = 1
    from_pairs: int = 0  # samples × inner draws, up to which nothing is cut


class Pace(NamedTuple):
    """How the default search goes about a score."""

    resolution: float = 0.0  # nats below which it would only chase noise
    share: float = 1.0  # of the usual starts and offspring, where each score is very dear
    steps: int = 60  # in one refinement; noisy gradients need many
    can_confirm: bool = True  # the cheap score's choice; not where its noise hides how far that is from the best
    trusts_starts: bool = False  # whose refinements, where they agree, leave nothing for offspring to find
    few_coordinates: int = 0  # for which random moves cost less than refinements do


class Sizes(NamedTuple):
    """Designs on the same draws share most of the noise and bias, so comparing them takes fewer than valuing them."""

    usual: tuple[int, ...] = ()  # samples and inner draws, where no pilot is needed to tell
    screen: int = 0  # samples as a cheap score; 0 if it is none
    fidelities: tuple[float, ...] = (1 / 4, 1)  # shares of the samples in a search's stages; if it refines, the last
    analysis: float = 1 / 4  # the share in windows and surfaces
    least_inner: float = 0  # in those stages and analyses
    most_inner: float = math.inf
    trial: Cut = Cut(1 / 4)  # of a stage's own, for a first look at single moves
    finalists: Cut = Cut()
    most_repeats: int = 10**6  # behind a stated value
    least_final_samples: int = 0
    result: Cut = Cut()  # for one repeat of the figure that a search ends with
    noisy: Cut | None = Cut(most_inner=2048)  # of the few datasets of Müller's sampler; None if it needs them all
    inner_follows_samples: bool = False
    inner_follows_share: bool = False  # of the samples, in those stages and analyses; else they get half
    inner_are_prior_draws: bool = False  # so more than the prior has values would only repeat them
    draws_a_sample: int = 1  # what one sample stands for, where a search asks for a number of draws
    pace: Pace = Pace()
    chain_rule_pace: Pace | None = None
