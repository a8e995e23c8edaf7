"""Whole experiments on simulated results, with points that adapt, that are fixed beforehand, or that are random."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, blocks
from ..errors import InputError
from ..model.failures import are_common, recording
from ..model.prior import Draws
from ..problem.problem import Problem, per_problem
from ..run.dispatcher import Dispatcher
from ..seeds import Purpose, stream
from .belief import Belief, first_belief, particles_for
from .choosing import NoPointLeftError, next_points
from .gain import Bounds, contrastive_gain, total_gain
from .record import Record
from .watch import Watched

ADAPTIVE = "adaptive"
FIXED = "fixed design"
RANDOM = "random points"
FEWEST_EXPERIMENTS = 4
_A_RANK = 4  # experiments between two words of progress


class Trials(NamedTuple):
    """One way of choosing, with a row for each experiment."""

    total: Floats  # as `Bounds`
    contrastive: Floats
    steps: Floats
    seconds: Floats  # of the processor, in asking and telling
    is_stuck: Floats
    errors: Floats  # squared, of the posterior means of the reported values

    @staticmethod
    def of_rows(rows: Floats) -> "Trials":
        total, contrastive, facts, errors = np.split(rows, np.cumsum([len(Bounds._fields)] * 2 + [3]), axis=1)
        return Trials(total, contrastive, facts[:, 0], facts[:, 1], facts[:, 2], errors)


class _ModelFailedError(Exception):
    pass


@per_problem
def _first_belief(problem: Problem, seed: int) -> Belief:
    return first_belief(problem, particles_for(problem), stream(seed, Purpose.TELL))


def _measured(belief: Belief, points: Floats, truth: Draws, rng: np.random.Generator) -> Record:
    results = belief.predictive.simulate(points, truth, rng)[:, 0]
    if np.isnan(results).any():
        raise _ModelFailedError
    return Record.of(belief.problem, points, results)


@dataclass(frozen=True, eq=False)
class Experiments:
    """A job. A task holds an experiment's number, whose true parameters are the same for every way of choosing."""

    way: str
    steps: int
    contrasts: int
    seed: int
    design: Floats | None = None

    def key(self) -> bytes:
        return b""

    def _adapted(self, belief: Belief, truth: Draws, rng: np.random.Generator) -> Belief:
        state = Watched.start(belief, rng)
        for _ in blocks(self.steps, 1):
            try:
                point = next_points(state.belief, 1, rng)
            except NoPointLeftError:
                break
            state = state.told(_measured(state.belief, point, truth, rng), rng)
        return state.belief

    def run(self, problem: Problem, task: Floats) -> tuple[Floats, str]:
        rng = stream(self.seed, Purpose.REHEARSE, int(task[0]))
        point = rng.standard_normal((1, problem.prior.size))
        belief = _first_belief(problem, self.seed)
        truth = belief.draws_at(point)
        with recording() as failures:
            started = time.process_time()
            try:
                if self.way == ADAPTIVE:
                    belief = self._adapted(belief, truth, rng)
                else:
                    design = problem.space.random(1, rng)[0] if self.design is None else self.design
                    belief = belief.updated(_measured(belief, design, truth, rng), rng)
            except _ModelFailedError:
                return np.empty(0), failures.example or "the model has no noise there."
            facts = len(belief.record), time.process_time() - started, belief.particles.is_stuck
            total, errors = total_gain(belief, point, rng)
            contrastive = contrastive_gain(belief, point, self.contrasts, rng)
        return np.concatenate([total, contrastive, facts, errors]), ""


def rehearsed(dispatcher: Dispatcher, jobs: Mapping[str, Experiments], count: int) -> tuple[dict[str, Trials], int]:
    """And how many experiments were left out, because the model failed at their parameters."""
    rows: dict[str, list[Floats]] = {way: [] for way in jobs}
    failure = ""
    started = time.monotonic()
    for part in blocks(count, _A_RANK * dispatcher.ranks):
        tasks = np.arange(part.start, part.stop)[:, None]
        left = (time.monotonic() - started) * (count - part.start) / max(part.start, 1)
        doing = f"rehearsing: {part.start:,} of {count:,} experiments done" + f", about {left:.0f} s left" * (left > 1)
        for way, job in jobs.items():
            done = dispatcher.run(dispatcher.problem, job, tasks, doing)
            rows[way] += [result.values for result in done]
            failure = failure or next((result.failure for result in done if result.failure), "")
    kept = [k for k in range(count) if all(len(own[k]) for own in rows.values())]
    if are_common(count - len(kept), count) or len(kept) < FEWEST_EXPERIMENTS:
        raise InputError(f"{count - len(kept):,} of {count:,} experiments failed: {failure}")
    return {way: Trials.of_rows(np.array([own[k] for k in kept])) for way, own in rows.items()}, count - len(kept)
