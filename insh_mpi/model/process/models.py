"""Reactions as a model: with an exact likelihood where their states are few, and otherwise as a simulator."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, blocks, has_nan
from ...design.space import Space
from ...errors import UnusableOutputError
from ...executor import Solves, executor
from ...inputs.table import Table
from ...quasi_random import normals
from ...seeds import Purpose, stream
from ..costly.trajectories import Trajectories
from ..failures import recording, survivors
from ..prior import Draws, Prior
from ..simulator import Simulator
from .chain import Chain
from .gillespie import Extremes, sample_paths
from .reactions import Reactions
from .states import MOST_STATES, Region, reachable_states

_RUNS_AT_ONCE = 2**14
_SURVEYED_RUNS = (16, 1024)  # a few first, so that an explosion shows at once
_SURVEYED_SETTINGS = 16
_TYPICAL_DRAWS = 32
_FAR = 4.5  # prior sds, which the nodes of a sum can reach
_MARGIN = (0.25, 5)  # beyond the counts that were seen: a share of their range, and a number
_MOST_WORK = 4e8  # of one node: states × events at the fastest state's rate × vectors
_COSTLY_WORK = 1e5  # of one likelihood
_DRAWS_A_SOLVE = 256


class Process(Simulator):
    """It is simulated event by event."""

    key = "model.rates"
    described_by = ("reactions", "initial", "observe", "detection", "destructive")
    trial_draws = 64
    _simulate: Reactions  # type: ignore[assignment]

    @property
    def reactions(self) -> Reactions:
        return self._simulate

    def output(self, design: Floats, draws: Draws) -> Floats:
        """The starts, and the rates there and beyond, since a simulation would change with NumPy's streams."""
        parts = []
        for _, points in self._whole_space.calls(design):
            setting = self.reactions.setting(self.reactions.runs(points)[0].point)
            probabilities, counts = self.reactions.starts(setting, draws.values)
            states = counts[:, :1, :1] + np.array([0, 1, 3])
            parts += [probabilities, counts, self.reactions.rates(setting, draws.values, states)]
        return np.concatenate([part.ravel() for part in parts])

    def ignores_rng(self) -> bool:
        return False

    def run(self, design: Floats, draws: Draws, rng: np.random.Generator) -> Floats:
        return self._run_subjects(design, draws, 1, rng)[0]

    def _run_subjects(self, points: Floats, draws: Draws, subjects: int, rng: np.random.Generator) -> Floats:
        """All runs with one setting are simulated together."""
        reactions = self.reactions
        runs = reactions.runs(points)
        data = np.empty((subjects * len(draws), len(reactions.observed), len(points)))
        for point in dict.fromkeys(run.point for run in runs):
            rows = np.array([run.rows for run in runs if run.point == point])
            for part in blocks(len(data), _RUNS_AT_ONCE // len(rows)):
                owners = np.arange(part.start, part.stop).repeat(len(rows)) % len(draws)
                times = np.tile(points[rows, reactions.clock], (part.stop - part.start, 1))
                seen = sample_paths(reactions, reactions.setting(point), draws[owners].values, times, rng)
                seen = seen.reshape(-1, len(rows), *seen.shape[1:]).swapaxes(1, 2)
                data[part, :, rows.ravel()] = seen.reshape(*seen.shape[:2], -1)
        data[has_nan(data, (1, 2))] = np.nan
        return data.reshape(subjects, len(draws), *data.shape[1 + (len(reactions.observed) == 1) :])

    def curves(self, design: Floats, draws: Draws, rng: np.random.Generator) -> tuple[Floats, Sequence[str]]:
        """A run is followed even where a sample would destroy it."""
        points = self._whole_space.factor_values(design)
        if np.ptp(np.delete(points, self.reactions.clock, axis=1), axis=0).any():
            return super().curves(design, draws, rng)
        setting = self.reactions.setting(tuple(points[0]))
        times = np.tile(points[:, self.reactions.clock], (len(draws), 1))
        return sample_paths(self.reactions, setting, draws.values, times, rng).swapaxes(0, 1), self.reactions.observed


class StoredProcess(Trajectories, Process):  # type: ignore[misc]
    """Each draw is simulated once, on all allowed times."""

    draws_a_call = 4096  # since an event costs about as much for one run as for hundreds
    curves = Process.curves


@dataclass(frozen=True, eq=False)
class _Likelihoods:
    """Of one subject's data. A task holds the values of some draws."""

    points: Floats
    data: Floats
    names: tuple[str, ...]

    def key(self) -> bytes:
        return repr(("likelihood", self.names)).encode() + self.points.tobytes() + self.data.tobytes()

    def run(self, model: "MarkovProcess", task: Floats) -> tuple[Floats, str]:
        draws = Draws.of_rows(self.names, task.reshape(-1, len(self.names)))
        return model.forward(self.points, self.data, draws), ""


class MarkovProcess(Process):
    """Its states can be listed, so it has a likelihood."""

    takes_missing = True

    def __init__(self, table: Table, reactions: Reactions, prior: Prior, space: Space, survey: "Survey") -> None:
        super().__init__(table, reactions, None, prior, space, survey.probe)
        assert survey.region is not None
        self._region = survey.region
        self.survey = survey
        self.has_likelihood = True
        self.notes = []

    @property
    def keeps_results(self) -> bool:
        return True

    @property
    def has_costly_likelihood(self) -> bool:
        return self.survey.work / self.survey.vectors > _COSTLY_WORK

    def planned_solves(self) -> tuple[int, int]:
        return 0, 0

    def check(self, design: Floats, draws: Draws, data: Floats) -> None:
        pass

    def chain(self, point: tuple[float, ...], draws: Draws, merges: bool) -> Chain:
        states = reachable_states(self.reactions, self.reactions.setting(point), draws.values, self._region)
        if states is None:
            raise UnusableOutputError(
                f"{self.reactions.where} reach more than {MOST_STATES:,} states at some designs, though not at most. "
                'Narrow the factors, or set utility.estimator = "neural" to simulate them.'
            )
        return Chain(self.reactions, states, draws.values, merges)

    def forward(self, points: Floats, data: Floats, draws: Draws) -> Floats:
        """The log-likelihood of each draw, for data of its own or for one dataset."""
        data = data.reshape(len(data), -1, len(points))
        chain_at = functools.cache(lambda point: self.chain(point, draws, merges=len(data) == 1))
        total = np.zeros(len(draws))
        for run in self.reactions.runs(points):
            chain = chain_at(run.point)
            own = data[chain.draw_of] if len(data) > 1 else data
            total += chain.log_likelihood(run.times, own[..., run.rows])[chain.node_of]
        return np.maximum(total, -1e30)

    def of_one_subject(self, design: Floats, data: Floats, draws: Draws, groups: int) -> Floats:
        if len(data) == 1 < len(draws):
            return self._dealt(design, data, draws)[None]
        owners = np.arange(len(data)).repeat(len(draws) // groups)
        rows = np.arange(len(owners)) % len(draws)
        parts = [self.forward(design, data[owners[x]], draws[rows[x]]) for x in blocks(len(rows), _DRAWS_A_SOLVE)]
        return np.concatenate(parts).reshape(len(data), -1)

    def _dealt(self, points: Floats, data: Floats, draws: Draws) -> Floats:
        """As solves for the ranks."""
        count = -(-len(draws) // _DRAWS_A_SOLVE)
        rows = np.minimum(np.arange(count * -(-len(draws) // count)), len(draws) - 1)
        tasks = np.hstack(list(draws.values.values()))[rows].reshape(count, -1)
        job = _Likelihoods(points, data, tuple(draws.values))
        done = executor().solve(self, Solves(job, tasks, np.zeros((count, 0))), "solving the process")
        return np.concatenate([result.values for result in done])[: len(draws)]


class Survey:
    """What some simulations, and a walk over the states, show of a process."""

    def __init__(self, reactions: Reactions, prior: Prior, space: Space, probes: Floats, earlier: Floats) -> None:
        """The `earlier` points may lie beyond the design's bounds."""
        self._reactions = reactions
        self._prior = prior
        self.probe = probes[0]
        own = space.one_arm
        corners = [own.lower, own.upper] if space.rule is None and space.mixture is None else []
        points = np.vstack(
            [*corners, *earlier[:: 1 + len(earlier) // _SURVEYED_SETTINGS], *space.factor_values(probes)]
        )
        self._settings = list(dict.fromkeys(reactions.runs(x[None])[0].point for x in points))[: 2 * _SURVEYED_SETTINGS]
        self.horizon = float(earlier[:, reactions.clock].max(initial=own.upper[reactions.clock]))
        self.region: Region | None = None
        self.vectors = 1  # that a solve carries
        self.work = np.inf
        self._explore(self._extremes())

    def _extremes(self) -> Extremes:
        reactions = self._reactions
        extremes = Extremes(*np.outer([np.inf, 0], np.ones(len(reactions.species))))
        rng = stream(0, Purpose.CHECK, 57)
        for count in _SURVEYED_RUNS:
            failed = []
            with recording():
                for point in self._settings[: 1 + count // _TYPICAL_DRAWS]:
                    each = max(min(count, _TYPICAL_DRAWS), count // len(self._settings))
                    draws = self._prior.draws(normals(each, self._prior.size, rng, quasi=True))
                    times = np.full((each, 1), self.horizon)
                    seen = sample_paths(reactions, reactions.setting(point), draws.values, times, rng, extremes)
                    failed.append(np.isnan(seen[:, 0, 0]))
                survivors(np.concatenate(failed))
        return extremes

    def _explore(self, extremes: Extremes) -> None:
        reactions = self._reactions
        size = self._prior.size
        margin = np.ceil(_MARGIN[0] * (extremes.most - extremes.least) + _MARGIN[1])
        region = Region(np.maximum(extremes.least - margin, 0), extremes.most + margin, np.empty((len(margin), 0)))
        typical = normals(_TYPICAL_DRAWS, size, stream(0, Purpose.CHECK, 58), quasi=True)
        draws = self._prior.draws(np.vstack([typical, _FAR * np.eye(size), -_FAR * np.eye(size)]))
        work = 0.0
        for point in self._settings:
            states = reachable_states(reactions, reactions.setting(point), draws.values, region)
            if states is None:
                return
            chain = Chain(reactions, states, draws.values, merges=False)
            events = 1 + self.horizon * chain.speeds[chain.node_of[:_TYPICAL_DRAWS]].mean()
            self.vectors = max(self.vectors, 1 if reactions.is_destructive else chain.outcome_count)
            work = max(work, chain.size * max(events * self.vectors, chain.outcome_count * 100))
            if chain.size > region.known.shape[1]:
                region = region._replace(known=states.counts)
        self.region = region
        self.work = work


def process_model(
    table: Table,
    reactions: Reactions,
    prior: Prior,
    space: Space,
    survey: Survey,
    wants_exact: bool,
    samples: int | None,
) -> Process:
    """`samples` are for stored simulations, and None where the design's times allow none."""
    if survey.region is not None and (wants_exact or survey.work <= _MOST_WORK):
        return MarkovProcess(table, reactions, prior, space, survey)
    if samples is None or reactions.is_destructive:
        model = Process(table, reactions, None, prior, space, survey.probe)
    else:
        model = StoredProcess(table, reactions, None, prior, space, samples)
    if survey.region is None:
        reason = f"reach more than {MOST_STATES:,} states, so they are simulated, without an exact likelihood."
    else:
        reason = (
            f"reach {survey.region.known.shape[1]:,} states, which would make the exact likelihood slow, so they are "
            'simulated. To wait for it, set utility.estimator = "exact".'
        )
    model.notes = [f"model.reactions {reason}", *model.notes]
    return model
