"""A subject's likelihood with the random effects integrated out, and its score: its gradient in the parameters.

Each dataset has parameters of its own, as arrays with one axis. Its integral is an importance sum around the mode of
its random effects, once for each class.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Floats, Ints, row_sums
from ..model.population.subject import Subject
from .fisher_scoring import Limits, fisher_scoring
from .proposals import Proposal, refitted

_STEP = 1e-3  # of a random effect, in its sds
_LIMITS = Limits(steps=15, converged=0.05)
_LONGEST_SHIFT = 1  # sd of a random effect. So small a step moves a mode further only by the model's rounding
_REACH = 6.0
_IMPOSSIBLE = -1e30

Parameters = Mapping[str, Floats]
Data = Sequence[Floats]  # one array a series


def rows_of(parameters: Parameters, rows: slice | Ints) -> dict[str, Floats]:
    return {name: values[rows] for name, values in parameters.items()}


def data_rows(data: Data, rows: slice | Ints) -> list[Floats]:
    return [part[..., rows, :] for part in data]


def by_node(parameters: Parameters) -> dict[str, Floats]:
    return {name: values[:, None] for name, values in parameters.items()}


class _Mode(NamedTuple):
    normal: Floats
    roots: Floats  # (dataset, effect, observation)
    precision: Floats


def _find_mode(subject: Subject, parameters: Parameters, data: Data, start: Floats, kind: int) -> _Mode:
    count, size = start.shape
    stencil = np.vstack([np.zeros(size), _STEP * np.eye(size)])
    roots = np.zeros((count, size, subject.state_size))

    def linearise(rows: Ints, trial: Floats) -> tuple[Floats, Floats, Floats]:
        seen = data_rows(data, rows)
        states = subject.states_at(by_node(rows_of(parameters, rows)), trial[:, None] + stencil, kind)
        centres = [state[:, :, :1] for state in states]
        derivatives = subject.whitened(centres, [(state[:, :, 1:] - state[:, :, :1]) / _STEP for state in states])
        residuals = subject.residuals(seen, [state[:, :, 0] for state in states])
        return subject.log_likelihood(seen, centres)[:, 0], derivatives, residuals

    found = fisher_scoring(linearise, start, _REACH, _LIMITS, on_rising=roots.__setitem__)
    # The last small step is taken too, so that the nodes move smoothly with the design.
    return _Mode(np.clip(found.points + found.next_steps, -_REACH, _REACH), roots, found.precisions)


class Marginal:
    """Nodes lie along one axis, by class and then by the proposal's group."""

    def __init__(
        self, subject: Subject, parameters: Parameters, data: Data, start: Floats, proposal: Proposal, sets: Ints
    ) -> None:
        self._subject = subject
        self._parameters = parameters
        self._data = data
        effects = subject.effects
        wide = by_node(parameters)
        self._modes = [_find_mode(subject, parameters, data, start, kind) for kind in range(effects.classes)]
        placed = [self._placed(kind, proposal, sets) for kind in range(effects.classes)]
        nodes, log_weights = zip(*placed, strict=True)
        self._nodes = np.concatenate(nodes, axis=1)
        self._classes = np.arange(effects.classes).repeat(proposal.nodes)
        self._values = wide | effects.at(wide, self._nodes, self._classes)
        self._means = subject.means(self._values, self._nodes.shape[:2])
        self._fits = subject.log_likelihood(data, subject.states(self._means, self._values))
        logits = self._fits + np.hstack(log_weights) + self._log_probabilities(parameters)
        self._logits = np.maximum(logits, _IMPOSSIBLE)

    def _placed(self, kind: int, proposal: Proposal, sets: Ints) -> tuple[Floats, Floats]:
        """A lopsided posterior is wider than its curvature says. Then the nodes follow the moments of a first set."""
        centres, _, precisions = self._modes[kind]
        for refit in range(1, 1 + proposal.refits):
            nodes, logits = proposal.around(centres, precisions, sets + 7 * refit)
            logits += self._fits_at(self._parameters, nodes, kind)
            centres, precisions = refitted(centres, precisions, nodes, np.maximum(logits, _IMPOSSIBLE))
        return proposal.around(centres, precisions, sets)

    def _fits_at(self, parameters: Parameters, nodes: Floats, classes: Ints | int) -> Floats:
        return self._subject.log_likelihood(self._data, self._subject.states_at(by_node(parameters), nodes, classes))

    def _log_probabilities(self, parameters: Parameters) -> Floats:
        return np.log(self._subject.effects.probabilities(parameters))[..., self._classes]

    def log_likelihood(self) -> Floats:
        return special.logsumexp(self._logits, axis=1)

    def _weights(self, groups: int) -> Floats:
        """(dataset, group, node), with 0 outside the group."""
        weights = np.exp(self._logits - self._logits.max(axis=1, keepdims=True)) + 1e-300
        each = len(self._classes) // self._subject.effects.classes
        own = np.arange(len(self._classes)) % each * groups // each == np.arange(groups)[:, None]
        weights = weights[:, None] * own
        return weights / row_sums(weights)[..., None]

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        return weights @ self._nodes, (weights[..., None] * self._nodes[:, None]).swapaxes(2, 3) @ self._nodes[:, None]

    def covariances(self) -> Floats:
        """Of each dataset's random effects, as standard normal numbers."""
        means, squares = self._moments(self._weights(1))
        return (squares - means[..., None] * means[..., None, :])[:, 0]

    @np.errstate(invalid="ignore")  # a node at which the model fails has no weight, and no change
    def scores(self, steps: Parameters, groups: int) -> Floats:
        """(dataset, group, parameter): each the posterior mean of the complete data's score (Fisher's identity)."""
        subject = self._subject
        weights = self._weights(groups)
        means, squares = self._moments(weights)
        scores = []
        for name, step in steps.items():
            moved = {**self._parameters, name: self._parameters[name] + step}
            changes = self._log_probabilities(moved) - self._log_probabilities(self._parameters)
            total = np.zeros(weights.shape[:2])
            if name in subject.population.arguments or name in subject.effects.uncentred:
                changes = changes + self._along_the_mode(moved)
            else:
                if name in subject.effects.parameters:
                    total += self._with_values_held(moved, means, squares)
                if name in subject.population.noise:
                    states = subject.states(self._means, self._values | {name: moved[name][:, None]})
                    changes = changes + subject.log_likelihood(self._data, states) - self._fits
            changes = np.broadcast_to(np.where(np.isfinite(changes), changes, 0), self._fits.shape)
            scores.append((total + (weights @ changes[..., None])[..., 0]) / step[:, None])
        return np.stack(scores, axis=-1)

    def _with_values_held(self, moved: Parameters, means: Floats, squares: Floats) -> Floats:
        """The subject's own values stay, so only their density changes, by a quadratic in the nodes."""
        shift, matrix = self._subject.effects.holding(self._parameters, moved, len(means))
        curve = matrix.swapaxes(1, 2) @ matrix - np.eye(matrix.shape[1])
        constant = np.linalg.slogdet(matrix)[1] - 0.5 * row_sums(shift**2)
        linear = (means @ (shift[:, None] @ matrix).swapaxes(1, 2))[..., 0]
        return constant[:, None] - linear - 0.5 * np.einsum("ngij,nij->ng", squares, curve)

    def _following(self, moved: Parameters, columns: Ints | slice = slice(None)) -> Floats:
        """The nodes move as the mode does. That changes no integral, and takes most of the noise out of the sum."""
        subject = self._subject
        shifts = []
        for kind, mode in enumerate(self._modes):
            before, after = (subject.states_at(x, mode.normal, kind) for x in (self._parameters, moved))
            change = subject.whitened(before, [new - old for old, new in zip(before, after, strict=True)])
            shift = -np.linalg.solve(mode.precision, mode.roots @ change[..., None])[..., 0]
            shifts.append(np.where(np.abs(shift).max(axis=1, keepdims=True, initial=0) > _LONGEST_SHIFT, 0, shift))
        return self._nodes[:, columns] + np.stack(shifts, axis=1)[:, self._classes[columns]]

    def _along_the_mode(self, moved: Parameters) -> Floats:
        nodes = self._following(moved)
        return self._fits_at(moved, nodes, self._classes) - self._fits - 0.5 * row_sums(nodes**2 - self._nodes**2)

    def changes_by_observation(self, parameters: Parameters) -> Callable[[Subject, Data], Floats]:
        """What gives the change in the log-likelihood at these parameters, once the points and their data have moved.

        That is (dataset, observation): the posterior mean of each one's own change, on the second of two groups.
        """
        columns = np.flatnonzero(self._weights(2)[0, 1])
        classes = self._classes[columns]
        nodes = self._following(parameters, columns)

        def fits(subject: Subject, data: Data) -> Floats:
            return subject.log_likelihoods(data, subject.states_at(by_node(parameters), nodes, classes))

        before = fits(self._subject, self._data)
        rest = (
            self._log_probabilities(parameters) - self._log_probabilities(self._parameters) + self._logits - self._fits
        )
        logits = row_sums(before) + rest[:, columns] - 0.5 * row_sums(nodes**2 - self._nodes[:, columns] ** 2)
        weights = special.softmax(np.nan_to_num(logits, nan=_IMPOSSIBLE, posinf=_IMPOSSIBLE), axis=1)
        return lambda subject, data: (weights[:, None] @ np.nan_to_num(fits(subject, data) - before))[:, 0]
