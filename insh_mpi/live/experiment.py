"""Ask and tell."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Self, overload

import numpy as np

from ..arrays import Floats
from ..assess.errors_after import reported_names
from ..assess.preflight import require_working
from ..defaults import DEFAULT_SEED
from ..errors import InputError
from ..inputs.table import Table, is_list
from ..posterior.misfit import misfit_notes
from ..run.loading import Study
from ..seeds import Purpose, checked_seed, stream
from .belief import first_belief, particles_for
from .choosing import MOST_ASKED, next_points
from .gain import gain
from .log import Log
from .record import Record, as_given, read_row
from .setting import live_problem
from .watch import Watched

_CHECKED_DRAWS = 256


class Experiment:
    """A live experiment: `ask` for the best next point, measure there, and `tell` the result.

    With `log`, every result is kept in that CSV file, and an experiment goes on from those that it finds there.
    `settings` are dotted study keys, as for `--set`. Doubts about the posterior come as warnings, and stay in `notes`.
    """

    def __init__(
        self,
        study: Study | str | Path,
        *,
        seed: int = DEFAULT_SEED,
        log: str | Path | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self._seed = checked_seed(seed)
        self._problem = problem = live_problem(study, settings or {}, None if log is None else Path(log))
        require_working(problem, problem.probes[:3])
        rng = stream(self._seed, Purpose.TELL)
        belief = first_belief(problem, particles_for(problem), rng)
        self._state = Watched.start(belief, rng)
        self._first_notes = list(problem.notes)
        if problem.earlier is not None:
            draws = belief.sample(_CHECKED_DRAWS, rng)
            self._first_notes += [*problem.earlier.notes(), *misfit_notes(problem, problem.earlier, draws, rng)]
        self._is_closed = False
        self._warned = 0
        self._log = None if log is None else Log(Path(log), problem, belief.predictive.responses)
        try:
            if self._log is not None:
                self._check(self._log.rows)
                self._state = self._after(self._log.rows)
                self._log.begin()
                self._first_notes += self._log.notes
            self._warn()
        except BaseException:
            self.close()
            raise

    @overload
    def ask(self, n: None = None) -> dict[str, Any]: ...

    @overload
    def ask(self, n: int) -> list[dict[str, Any]]: ...

    def ask(self, n: int | None = None) -> dict[str, Any] | list[dict[str, Any]]:
        """The best next point, by its factors' names, or a list of `n` that are good together. It changes nothing."""
        count = 1 if n is None else Table({}, "ask").as_count("n", n, most=MOST_ASKED)
        batch = next_points(self._state.belief, count, stream(self._seed, Purpose.ASK, self.steps))
        points = [as_given(self._problem.space.one_arm, point) for point in batch]
        return points[0] if n is None else points

    def tell(self, point: Any, result: Any) -> None:
        """The result at any point, or a list of results at a list of points. If it raises, nothing has changed.

        A result is a number, or a list of one for each response. None is missing, and "<0.5" is below 0.5.
        """
        if self._is_closed:
            raise InputError("the experiment is closed. Start it again from its log.")
        if not is_list(point):
            point, result = [point], [result]
        if not is_list(result) or len(result) != len(point):
            raise InputError(f"tell got a list of {len(point)} point(s). Give a list with one result for each.")
        responses = self._state.belief.predictive.responses
        rows = [read_row(self._problem, *pair, responses) for pair in zip(point, result, strict=True)]
        self._check(rows)
        before = self._state
        try:
            with self._log.adding(rows) if self._log else nullcontext():
                self._state = self._after(rows)
        except BaseException:
            self._state = before
            raise
        self._warn()

    def _check(self, rows: Sequence[Record]) -> None:
        """That each is a value that its family can give."""
        belief = self._state.belief
        record = belief.record
        for row in rows:
            record = record + row if belief.predictive.is_ordered else row
            if record.data:
                record.data.check()

    def _after(self, rows: Sequence[Record]) -> Watched:
        """One by one, each with random numbers of its own, so that a log leads to the very same state."""
        state = self._state
        for row in rows:
            state = state.told(row, stream(self._seed, Purpose.TELL, len(state.belief.record)))
        return state

    def _warn(self) -> None:
        notes = self.notes[self._warned :]
        self._warned += len(notes)
        for note in notes:
            warnings.warn(note, stacklevel=3)

    def _rng(self) -> np.random.Generator:
        return stream(self._seed, Purpose.ANALYSIS)

    @property
    def steps(self) -> int:
        """How many results have been told, with those in the log."""
        return len(self._state.belief.record)

    @property
    def notes(self) -> list[str]:
        return [*self._first_notes, *(text for _, text in self._state.notes)]

    def _by_name(self, columns: Any) -> dict[str, Any]:
        return dict(zip(reported_names(self._problem.prior.names, len(columns)), columns, strict=True))

    @property
    def draws(self) -> dict[str, Floats]:
        """Of the posterior, equally weighted: each uncertain parameter, and any `utility.quantity`."""
        belief = self._state.belief
        rng = self._rng()
        values = self._problem.goal.reported_values(belief.prior, belief.sample(belief.count, rng))
        return self._by_name(rng.permutation(values).T.copy())

    @property
    def mean(self) -> dict[str, float]:
        return self._by_name(self._state.belief.moments[0].tolist())

    @property
    def sd(self) -> dict[str, float]:
        return self._by_name(self._state.belief.moments[1].tolist())

    @property
    def gain(self) -> float:
        """What the results have taught about the parameters of interest, in nats."""
        return gain(self._state.belief, self._rng())

    def close(self) -> None:
        """Lets another experiment have the log."""
        self._is_closed = True
        if self._log is not None:
            self._log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Experiment {self._problem.name}, after {self.steps:,} result{'s' * (self.steps != 1)}>"
