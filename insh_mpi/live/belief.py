"""The posterior of a live experiment. A belief never changes: a result gives a new one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, stratified
from ..errors import InputError
from ..model.earlier_data import EarlierData
from ..model.prior import Draws, Prior
from ..posterior.particles import Particles
from ..posterior.quick_moves import assimilated
from ..posterior.updating import require_possible
from ..problem.problem import Problem
from ..quasi_random import normals
from .predictive import Predictive, predictive_of
from .record import Record

_PARTICLES = 4096
_MOST_EFFORT = 64
_NEGLIGIBLE = 1e-9  # of the largest weight
_BALANCE = 0.75  # power of its probability, by which each class of a choice is divided
_EVEN_SHARE = 0.15  # of the first particles, as effective ones
_AT_FIRST = 8  # times as many: they need no moves, and are more even than any that have moved
# The particles' terms are the log-likelihoods of prior.data and of the record.
_EARLIER = 0
_TOLD = 1


@dataclass(frozen=True, eq=False)
class Belief:
    """A prior that is a list of values keeps them all, so that its posterior is exact."""

    predictive: Predictive
    record: Record
    particles: Particles
    draws: Draws  # at the particles
    count: int  # that resampling leaves
    origin: "Belief | None" = None  # before the record

    @property
    def problem(self) -> Problem:
        return self.record.problem

    @property
    def prior(self) -> Prior:
        return self.problem.prior

    @property
    def weights(self) -> Floats:
        return self.particles.weights

    @property
    def fits(self) -> Floats:
        """The record's log-likelihood at each particle, or 0 at one that has no weight."""
        return np.where(self.weights > 0, self.particles.terms[_TOLD], 0)

    @property
    def earlier(self) -> EarlierData | None:
        """Unless the prior holds them already."""
        return None if self.prior.is_updated else self.problem.earlier

    @cached_property
    def is_exact(self) -> bool:
        return self.prior.is_a_list

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The means and sds of the goal's `reported_values`."""
        rows = np.flatnonzero(self.weights)
        values = self.problem.goal.reported_values(self.prior, self.draws[rows])
        means = self.weights[rows] @ values
        return means, np.sqrt(self.weights[rows] @ (values - means) ** 2)

    @cached_property
    def weighty(self) -> Ints:
        """The particles that count."""
        return np.flatnonzero(self.weights > _NEGLIGIBLE * self.weights.max())

    def subset(self, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Rows and weights that are worth about so many draws."""
        rows = self.weighty
        if count < len(rows) and self.prior.is_a_choice and self.prior.has_nuisance:
            classes = self.prior.classes(self.draws.latent)  # an unlikely one still decides what is best
            shares = np.bincount(classes, self.weights)[classes] ** _BALANCE + 1e-300
            rows = stratified(self.weights / shares, count, rng)
            return rows, shares[rows] / shares[rows].sum()
        if count < len(rows):
            share = self.particles.effective_size / len(self.weights)
            if self.is_exact or len(self.weights) == self.count or share < _EVEN_SHARE:
                return stratified(self.weights, count, rng), np.full(count, 1 / count)
            rows = rows[rows < count / share**0.5]  # the first Sobol points are as even as all of them
        return rows, self.weights[rows] / self.weights[rows].sum()

    def sample(self, count: int, rng: np.random.Generator) -> Draws:
        """Equally weighted."""
        return self.draws[stratified(self.weights, count, rng)]

    def thinned(self, count: int, rng: np.random.Generator) -> "Belief":
        if self.is_exact:
            return self
        particles = self.particles.resampled(count, rng)
        return replace(self, particles=particles, draws=self.draws_at(particles.points), count=count)

    def draws_at(self, points: Floats) -> Draws:
        return self.prior.draws(points, smooth=True)

    def earlier_fits(self, draws: Draws) -> Floats:
        return self.earlier.log_likelihood(draws) if self.earlier else np.zeros(len(draws))

    def added_fits(self, whole: Record, rows: Record, draws: Draws, before: Floats) -> Floats:
        """The log-likelihood of a record's last rows given the others, whose own is `before`."""
        if not self.predictive.is_ordered:
            return rows.log_likelihood(draws)
        return whole.log_likelihood(draws) - np.where(before > -np.inf, before, 0)

    def updated(self, rows: Record, rng: np.random.Generator) -> "Belief":
        """Raises if no particle finds the rows possible, not even among those of the origin."""
        record = self.record + rows

        def log_terms(points: Floats) -> Floats:
            draws = self.draws_at(points)
            before = self.record.log_likelihood(draws)
            return np.array([self.earlier_fits(draws), before, self.added_fits(record, rows, draws, before)])

        added = self.added_fits(record, rows, self.draws, self.particles.terms[_TOLD])
        if not (added[self.weights > 0] > -np.inf).any():
            if self.origin is None or self.is_exact:
                raise InputError(f"{rows.origin} is impossible at every draw that was tried. Check it and its point.")
            return self.origin.updated(record, rng)
        particles = self.particles._replace(terms=np.vstack([self.particles.terms, added]))
        particles = particles.reweighted(1) if self.is_exact else assimilated(particles, log_terms, self.count, rng)
        earlier, before, added = particles.terms
        draws = self.draws if particles.points is self.particles.points else self.draws_at(particles.points)
        particles = particles._replace(terms=np.array([earlier, before + added]))
        return Belief(self.predictive.after(record), record, particles, draws, self.count, self.origin or self)


def particles_for(problem: Problem) -> int:
    """A low effort, which may suit a search, would spoil the posterior."""
    effort = problem.table.table("search", {}).number("effort", 1.0, positive=True)
    return 2 * round(_PARTICLES / 2 * min(max(effort, 1), _MOST_EFFORT))


def first_belief(problem: Problem, count: int, rng: np.random.Generator) -> Belief:
    """The prior, with any `prior.data` taken in."""
    prior = problem.prior
    predictive = predictive_of(problem)
    record = Record.of(problem, np.empty((0, len(problem.space.names))), np.empty((predictive.responses, 0)))
    if prior.is_a_list:
        draws, log_weights = prior.listed()
        points: Floats = np.empty((len(draws), 0))
        weights = np.exp(log_weights)
    else:
        points = normals(_AT_FIRST * count, prior.size, rng, quasi=True)
        draws = prior.draws(points, smooth=True)
        weights = np.ones(len(points))
    belief = Belief(
        predictive, record, Particles(points, np.zeros((2, len(draws))), weights / weights.sum()), draws, count
    )
    if belief.earlier is None:
        return belief

    def log_terms(points: Floats) -> Floats:
        return belief.earlier_fits(belief.draws_at(points))[None]

    particles = belief.particles._replace(terms=belief.earlier_fits(draws)[None])
    require_possible(belief.earlier, particles.terms[_EARLIER])
    if belief.is_exact:
        particles = particles.reweighted(1)
    else:
        particles = assimilated(particles, log_terms, count, rng)
        draws = belief.draws_at(particles.points)
    terms = np.vstack([particles.terms, np.zeros(len(draws))])
    return replace(belief, particles=particles._replace(terms=terms, log_evidence=0.0), draws=draws)
