"""The executor on rank 0: it deals costly work to the ranks, shows its progress, and never does it twice."""

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Floats
from ..design.layout import SIZE_KEYS
from ..errors import UnusableOutputError
from ..estimators.estimator import Scoring
from ..executor import Arrays, Done, Executor, Job, Stopped, working_with
from ..history.reader import History
from ..history.solves import SolveFile, solves_path
from ..inputs.table import Table, fold
from ..model.model import Model
from ..posterior.nominal_axes import find_nominal_axes, with_nominal_axes
from ..posterior.updating import conditioned, updated
from ..problem.fingerprint import changed_functions
from ..problem.problem import Problem
from ..problem.recipe import METHOD_KEYS
from ..search.batch import Batch, Scored
from ..seeds import Purpose
from ..study.combinations import check_prepared
from ..version import __version__
from .costs import SolveCosts
from .loading import check_rebuilt
from .observer import Observer, clock
from .parallel import Team
from .scorer import Scores, scored_from
from .stopping import Stop
from .world import World

_CHUNK_SECONDS = 10.0  # of solving between two writes, which is all that a kill can lose
_LEAST_A_RANK = 4  # solves in a chunk, so that the ranks can be given even loads


def _digest(*parts: bytes) -> bytes:
    return hashlib.blake2b(b"|".join(parts), digest_size=16).digest()


@dataclass(frozen=True)
class _OnModel:
    """A job for each rank's own copy of the model."""

    job: Job

    def key(self) -> bytes:
        return self.job.key()

    def run(self, problem: Problem, task: Floats) -> tuple[Floats, str]:
        return self.job.run(problem.model, task)


class Dispatcher(Executor):
    def __init__(self, problem: Problem, seed: int, observer: Observer, team: Team | None = None) -> None:
        super().__init__()
        self.problem = problem
        self._alone = Executor()
        self.seed = seed
        self._observer = observer
        self._team = team or Team(World(), Stop())
        self.on_solved: Callable[[], None] = lambda: None
        self.solves = SolveFile(None)
        self._costs = SolveCosts()
        self._announced = False
        self._model_key = self._study_key = b""
        if problem.model.keeps_results:
            tables, files = problem.portable()
            model = Table(tables["model"], "")
            function = model.get(problem.model.key.removeprefix("model."))
            if problem.model.described_by:
                function = [function, *(model.get(key, None) for key in problem.model.described_by)]
            self._model_key = _digest(json.dumps([function, problem.space.names, files], sort_keys=True).encode())
            utility = {key: x for key, x in tables.get("utility", {}).items() if fold(key) not in METHOD_KEYS}
            # Runs that differ only in size can share a stand-in.
            design = {key: x for key, x in tables["design"].items() if fold(key) not in SIZE_KEYS}
            described = [__version__, tables["model"], tables["prior"], design, problem.space.responses, utility]
            described += [tables.get("random"), problem.model.planned_solves()]
            self._study_key = _digest(self._model_key, json.dumps(described).encode())

    def use_solves_of(self, history: History) -> None:
        """If they are this model's. Only a study that was not rebuilt from that history costs a solve to tell."""
        problem = self.problem
        if not problem.model.keeps_results or self.solves.path or history.factors != problem.space.names:
            return
        if problem.recipe.fingerprint != history.fingerprint and (
            problem.portable()[1] != history.files or changed_functions(problem, history.fingerprint, random_too=True)
        ):
            return
        self.solves = SolveFile(solves_path(history.path))

    def tell(self, text: str) -> None:
        self._observer.say(text)

    def announce(self, resuming: bool = False) -> None:
        """Try a costly model, and say what it will cost."""
        model = self.problem.model
        ranks = self._team.size
        if self._announced or not model.is_costly:
            return
        self._announced = True
        self._observer.working("waiting for the model's first solve")
        seconds = model.first_solve()
        check_rebuilt(self.problem)
        self._costs.typical = seconds
        solves = sorted(set(model.planned_solves()))
        self.tell(
            f"One solve takes {seconds:.2g} s. A whole run needs about {' to '.join(f'{x:,}' for x in solves)}, which "
            f"take {' to '.join(clock(seconds * x / ranks) for x in solves)} on {ranks} rank{'s' * (ranks > 1)}"
            f"{'' if model.solves_in_scores else ', and the search up to a few minutes more'}."
            + (" Those in the file of solves are not made again." if resuming or len(self.solves) else "")
        )

    def prepare(self) -> Problem:
        """Collective, in a run: afterwards every rank holds the updated prior, and the model's stand-in."""
        if (axes := find_nominal_axes(self.problem)) is not None:
            self._change(partial(with_nominal_axes, axes=axes))
            self._study_key = self._study_key and _digest(self._study_key, axes.tobytes())
        if self.problem.earlier is not None:
            update = self.remember("updated prior", lambda: updated(self.problem), "updating the prior by prior.data")
            self._change(partial(conditioned, update=update))
        if prepared := self.problem.model.prepare():
            self._change(partial(Problem.with_stand_in, prepared=prepared))
            self._announced &= not self.problem.model.notes  # without a stand-in it will cost far more
            self._study_key = _digest(self._study_key, *(prepared[name].tobytes() for name in sorted(prepared)))
        check_prepared(self.problem)
        return self.problem

    def _change(self, change: Callable[[Problem], Problem]) -> None:
        self.problem = change(self.problem)
        self._team.on_workers(change)

    def remember(self, name: str, compute: Callable[[], Arrays], doing: str = "") -> Arrays:
        key = _digest(self._study_key, name.encode())
        if (arrays := self.solves.arrays(key)) is None:
            self._observer.working(doing or "working with the model")
            arrays = compute()
            self.solves.add_arrays(key, arrays)
        return arrays

    def _deal(self, job: Job, tasks: Floats, costs: Floats, keys: list[bytes], patient: bool) -> list[Done]:
        with working_with(self._alone):
            done = self._team.run(self.problem, job, tasks, costs, patient)
        trouble = self.solves.trouble
        self.solves.add_results({key: result for key, result in zip(keys, done, strict=False) if result})
        if self.solves.trouble != trouble:
            self._observer.note(self.solves.trouble)
        if self._team.error is not None:
            raise self._team.error
        if not all(done):
            raise Stopped
        return [result for result in done if result]

    def _look_up(self, scope: bytes, job: Job, tasks: Floats) -> tuple[list[bytes], dict[int, Done], list[int]]:
        """The tasks' keys, the results at hand, and the rows still to do. A cheap model's work is not kept."""
        job_key = _digest(scope, job.key())
        keys = [_digest(job_key, task.tobytes()) for task in tasks] if scope else []
        known = {row: result for row, key in enumerate(keys) if (result := self.solves.result(key))}
        return keys, known, [row for row in range(len(tasks)) if row not in known]

    def run(self, problem: Problem, job: Job, tasks: Floats, doing: str, costs: Floats | None = None) -> list[Done]:
        keys, known, rows = self._look_up(self._study_key, job, tasks)
        if rows:
            if self.problem.model.solves_in_scores:
                self.announce()
            self._observer.working(doing)
            costs = np.zeros(len(rows)) if costs is None else costs[rows]
            done = self._deal(job, tasks[rows], costs, [keys[row] for row in rows] if keys else [], patient=True)
            known.update(zip(rows, done, strict=True))
        return [known[row] for row in range(len(tasks))]

    def on_every_rank(self, job: Job) -> list[Done]:
        """One result a rank, and never a kept one."""
        return self._deal(job, np.zeros((self._team.size, 1)), np.zeros(self._team.size), [], patient=True)

    def solve(self, model: Model, job: Job, tasks: Floats, features: Floats, doing: str) -> list[Done]:
        keys, known, waiting = self._look_up(self._model_key, job, tasks)
        ranks = self._team.size
        started = time.monotonic()
        total = len(waiting)
        while waiting:
            self.announce()
            pace = (time.monotonic() - started) / (total - len(waiting)) if len(waiting) < total else None
            self._observer.working(doing, len(known), len(tasks), len(waiting) * (pace or self._costs.typical / ranks))
            each = max(_LEAST_A_RANK if ranks > 1 else 1, int(_CHUNK_SECONDS / max(self._costs.typical, 1e-6)))
            count = len(waiting) if len(waiting) < 1.5 * each * ranks else each * ranks
            rows = waiting[:count]
            waiting = waiting[count:]
            costs = self._costs.expected(features[rows]) if ranks > 1 else np.zeros(len(rows))
            done = self._deal(_OnModel(job), tasks[rows], costs, [keys[row] for row in rows], patient=False)
            self._costs.learn(features[rows], np.array([result.seconds for result in done]))
            known.update(zip(rows, done, strict=True))
            self.on_solved()
        return [known[row] for row in range(len(tasks))]

    def score(self, batch: Batch, first: int = 0, costs: Floats | None = None, seed: int | None = None) -> Scored:
        job = Scores(batch.scoring, batch.purpose, self.seed if seed is None else seed)
        count = len(batch.designs)
        done = self.run(self.problem, job, batch.tasks(first), f"working out {count:,} score{'s' * (count > 1)}", costs)
        return scored_from(done, first, batch.designs.shape)

    def utilities(self, designs: Floats, scoring: Scoring, draws: int, failures_allowed: bool = False) -> Floats:
        """For analysis: on draws that no search has seen."""
        scored = self.score(Batch(designs, scoring, "analysis", draws, purpose=Purpose.ANALYSIS))
        if scored.failure and not failures_allowed:
            raise UnusableOutputError(scored.failure)
        return scored.utility
