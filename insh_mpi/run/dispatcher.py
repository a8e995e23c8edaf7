"""The executor on rank 0: it deals costly work to the ranks, shows its progress, and never does it twice."""

import hashlib
import json
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from ..design.layout import SIZE_KEYS
from ..errors import InputError, UnusableOutputError
from ..estimators.estimator import Scoring
from ..executor import Arrays, Done, Executor, Job, Solves, Stopped, working_with
from ..history.reader import History
from ..history.solves import SolveFile, solves_path
from ..inputs.table import Table, fold
from ..model.model import Model
from ..posterior.nominal_axes import find_nominal_axes, with_nominal_axes
from ..posterior.updating import conditioned, updated
from ..problem.fingerprint import alike, changed_functions, fingerprint
from ..problem.problem import Problem
from ..problem.recipe import METHOD_KEYS
from ..search.batch import Batch, Scored
from ..seeds import Purpose
from ..study.combinations import check_prepared
from ..version import __version__
from .consistency import Held, OutputsAt, another_study, check_same_on_all_ranks, mixed_studies, other_values
from .costs import SolveCosts
from .loading import check_rebuilt
from .memory import Room, room_left
from .observer import Observer, clock
from .parallel import Team
from .scorer import Scores, scored_from
from .solve_queue import OddCopy, Solve, SolveQueue
from .stopping import Stop
from .world import World

_SAVE_SECONDS = 10.0  # of solving between two writes, which is all that a kill can lose
_TELL_SECONDS = 0.2
_MANY_RANKS = 16  # which would idle between the opening batches. Fewer see from the first whether the model works


def _digest(first: bytes, *parts: Any) -> bytes:
    digest = hashlib.blake2b(first, digest_size=16)
    for part in parts:
        digest.update(b"|")
        digest.update(part)
    return digest.digest()


def _bytes_of(array: Floats) -> Floats:
    """Without a copy, since it may be large."""
    return array.ravel().view(np.uint8)


@dataclass(frozen=True)
class _OnModel:
    """A job for each rank's own copy of the model."""

    job: Job

    def key(self) -> bytes:
        return self.job.key()

    def run(self, problem: Problem, task: Floats) -> tuple[Floats, str]:
        return self.job.run(problem.model, task)


def answer_to_the_roll(problem: Problem, search: dict[str, Any], team: Team) -> tuple[Problem, tuple[Held, Room]]:
    """On a worker."""
    return problem, (Held.of(problem, search), room_left(team.ranks_here))


class Dispatcher(Executor):
    def __init__(self, problem: Problem, seed: int, observer: Observer, team: Team | None = None) -> None:
        super().__init__()
        self.problem = problem
        self._alone = Executor()
        self.seed = seed
        self.observer = observer
        self._team = team or Team(World(), Stop())
        self.ranks = self._team.size
        self.on_solved: Callable[[], None] = lambda: None
        self.solves = SolveFile(None)
        self._costs = SolveCosts()
        self.room = room_left(self._team.ranks_here)
        self._has_tried = self._announced = False
        self._owes_comparison = False  # of the ranks' copies of a costly model
        self._makers: list[int | None] = []  # the rank behind each of the latest solves
        self._credit = Counter[int | None]()  # of each rank: positive if most of its solves agree with the stand-in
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
        self.observer.say(text)

    def call_the_roll(self, search: dict[str, Any]) -> list[str]:
        """See that all ranks hold this study, and learn how much memory the poorest has. Returns notes."""
        problem = self.problem
        model = problem.model
        if self.ranks == 1:
            return []
        own = Held.of(problem, search)
        self.observer.working("waiting for the other ranks")
        others, rooms = zip(*self._team.roll_call(), strict=True)
        notes = check_same_on_all_ranks(problem, own, others)
        self.room = min(self.room, *rooms)
        # A simulator may be random apart from its rng, and then there is nothing to compare.
        self._owes_comparison = model.is_costly and (
            model.has_derivatives or model.key in fingerprint(problem)["outputs"]
        )
        return notes

    def begin(self, first: Callable[[], None] = lambda: None) -> None:
        """Where no solves are kept yet. The other ranks start on theirs while rank 0 does `first`."""
        problem = self.problem
        ranks = self.ranks
        is_final = problem.earlier is None and not problem.prior.nominal
        if batches := problem.model.opening_solves() if is_final and ranks > 1 else []:
            self._solve_all(batches if ranks >= _MANY_RANKS else batches[:1], "trying the model", first)
        else:
            first()

    def try_model(self) -> None:
        """A costly one is not solved before it has to be."""
        model = self.problem.model
        if model.is_costly and not self._has_tried:
            self._has_tried = True
            self.observer.working("waiting for the model's first solve")
            model.first_solve()
            check_rebuilt(self.problem)
            self.room.beside_table(self.problem)

    def hush(self) -> None:
        """The work to come is no whole run, so the cost of one is not announced."""
        self._announced = True

    def announce(self, seconds: float = 0.0) -> None:
        """Say what a costly model will cost, from the `seconds` of a solve that was not its first."""
        model = self.problem.model
        ranks = self.ranks
        if self._announced or not model.is_costly:
            return
        self._announced = True
        self.try_model()
        seconds = seconds or self._costs.typical or model.warm_solve()
        solves = sorted(set(model.planned_solves()))
        self.tell(
            f"One solve takes {seconds:.2g} s. A whole run needs about {' to '.join(f'{x:,}' for x in solves)}, which "
            f"take {' to '.join(clock(seconds * x / ranks) for x in solves)} on {ranks} rank{'s' * (ranks > 1)}"
            f"{'' if model.solves_in_scores else ', and the search up to a few minutes more'}."
            + (" Those in the file of solves are not made again." if self.solves.has_old_records else "")
        )

    def prepare(self) -> Problem:
        """Collective, in a run: afterwards every rank holds the updated prior, and the model's stand-in."""
        if (axes := find_nominal_axes(self.problem)) is not None:
            self._change(partial(with_nominal_axes, axes=axes))
            self._study_key = self._study_key and _digest(self._study_key, axes.tobytes())
        if self.problem.earlier is not None:
            update = self.remember("updated prior", lambda: updated(self.problem), "updating the prior by prior.data")
            self._change(partial(conditioned, update=update))
        self.room.beside_table(self.problem)
        if prepared := self.problem.model.prepare():
            self.room = self.room.beside_table(self.problem)
            self._change(partial(Problem.with_stand_in, prepared=prepared))
            self._announced &= not self.problem.model.notes  # without a stand-in it will cost far more
            self._study_key = _digest(self._study_key, *(_bytes_of(prepared[name]) for name in sorted(prepared)))
        check_prepared(self.problem)
        return self.problem

    def _change(self, change: Callable[[Problem], Problem]) -> None:
        self.problem = self._team.on_all(change)(self.problem)

    def remember(self, name: str, compute: Callable[[], Arrays], doing: str = "") -> Arrays:
        key = _digest(self._study_key, name.encode())
        if (arrays := self.solves.arrays(key)) is None:
            self.observer.working(doing or "working with the model")
            arrays = compute()
            self.solves.add_arrays(key, arrays)
        return arrays

    def _keep(self, results: dict[bytes, Done]) -> None:
        trouble = self.solves.trouble
        self.solves.add_results(results)
        if self.solves.trouble != trouble:
            self.observer.note(self.solves.trouble)

    def _deal(self, job: Job, tasks: Floats, costs: Floats, keys: list[bytes]) -> list[Done]:
        with working_with(self._alone):
            done = self._team.run(self.problem, job, tasks, costs)
        self._keep({key: result for key, result in zip(keys, done, strict=False) if result})
        if self._team.alarms.error is not None:
            raise self._team.alarms.error
        if not all(done):
            raise Stopped
        return [result for result in done if result]

    @staticmethod
    def _keys(scope: bytes, job: Job, tasks: Floats) -> list[bytes]:
        """None without a scope: a cheap model's work is not kept."""
        job_key = _digest(scope, job.key())
        return [_digest(job_key, task.tobytes()) for task in tasks] if scope else []

    def run(self, problem: Problem, job: Job, tasks: Floats, doing: str, costs: Floats | None = None) -> list[Done]:
        keys = self._keys(self._study_key, job, tasks)
        known = {row: result for row, key in enumerate(keys) if (result := self.solves.result(key))}
        if rows := [row for row in range(len(tasks)) if row not in known]:
            if self.problem.model.solves_in_scores:
                self.announce()
                self.compare_copies()
            self.observer.working(doing)
            costs = np.zeros(len(rows)) if costs is None else costs[rows]
            done = self._deal(job, tasks[rows], costs, [keys[row] for row in rows] if keys else [])
            known.update(zip(rows, done, strict=True))
        return [known[row] for row in range(len(tasks))]

    def _odd_copy(self, design: Floats) -> OddCopy | None:
        """From one solve on every rank."""
        ranks = self.ranks
        own, *others = self._deal(OutputsAt(design), np.zeros((ranks, 1)), np.zeros(ranks), [])
        odd = (OddCopy(rank, x.failure) for rank, x in enumerate(others, 1) if not alike(own.values, x.values))
        return next(odd, None)

    def _refusal(self, odd: OddCopy) -> InputError:
        rank, failure = odd.args
        who = self._team.name_of(rank).replace("Rank", "rank")
        return another_study(self.problem, who, [failure or other_values(self.problem.model.key)])

    def compare_copies(self) -> None:
        """Of a costly model, unless that was done along with its solves."""
        if self._owes_comparison and (odd := self._odd_copy(self.problem.probes[0])):
            raise self._refusal(odd)
        self._owes_comparison = False

    def compare_copies_at(self, design: Floats) -> None:
        """A search seeks out any place where one rank's copy promises more. Checking the stand-in may clear all."""
        are_cleared = self.ranks == 1 or all(self._credit[rank] > 0 for rank in range(self.ranks))
        if not are_cleared and (odd := self._odd_copy(design)):
            raise mixed_studies(self.problem, odd.args[0])

    def vouch(self, agree: Flags) -> None:
        for rank, agrees in zip(self._makers, agree, strict=True):
            self._credit[rank] += 1 if agrees else -1

    def solve(self, model: Model, solves: Solves, doing: str) -> list[Done]:
        results = map(self.solves.result, self._solve_all([solves], doing))
        return [result for result in results if result]

    def solve_ahead(self, batches: Sequence[Solves], doing: str) -> None:
        self._solve_all(batches, doing)

    def _solve_all(
        self, batches: Sequence[Solves], doing: str, first: Callable[[], None] = lambda: None
    ) -> list[bytes]:
        """Into `self.solves`. Returns their keys."""
        keys = list[bytes]()
        waiting = dict[bytes, Solve]()
        for job, tasks, features in batches:
            own = self._keys(self._model_key, job, tasks)
            each = map(partial(Solve, _OnModel(job)), tasks, features, own)
            waiting |= {solve.key: solve for solve in each if solve.key not in self.solves}
            keys += own
        makers = self._work_off(list(waiting.values()), len(keys), doing, first) if waiting else {}
        self._makers = [makers.get(key) for key in keys]
        return keys

    def _work_off(self, solves: list[Solve], total: int, doing: str, first: Callable[[], None]) -> dict[bytes, int]:
        """Returns the rank that made each."""
        queue = SolveQueue(solves, self.ranks, self._costs, self._owes_comparison)
        saved = total - len(solves)
        saved_at = time.monotonic()
        told_at = 0.0
        is_ready = False

        def get_ready() -> None:
            nonlocal is_ready
            self.try_model()
            first()
            is_ready = True

        def save() -> None:
            nonlocal saved, saved_at
            saved_at = time.monotonic()
            if is_ready and (results := queue.release()):
                self._keep(results)
                saved += len(results)
                self.on_solved()

        def attend() -> None:
            nonlocal told_at
            if queue.warm_seconds:
                self.announce(queue.warm_seconds)
            if time.monotonic() > saved_at + _SAVE_SECONDS:
                save()
            if time.monotonic() > told_at + _TELL_SECONDS:
                told_at = time.monotonic()
                self.observer.working(doing, saved, total, queue.seconds_left)

        with working_with(self._alone):
            self._team.solve(self.problem, queue, get_ready, attend)
        save()
        if error := self._team.alarms.error or queue.error:
            raise self._refusal(error) if isinstance(error, OddCopy) else error
        self._owes_comparison &= not queue.has_compared
        return {solves[row].key: rank for row, rank in queue.makers.items()}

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
