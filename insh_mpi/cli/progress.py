"""Progress on stderr: a bar on a terminal, plain lines in a log."""

import os
import shutil
import sys
import time
from pathlib import Path

from ..run.observer import Observer, clock
from ..run.plan import Plan
from ..search.batch import Batch

_BAR_WIDTH = 20
_LOG_SECONDS = 5.0
_REDRAW_SECONDS = 1.0


class Progress(Observer):
    def __init__(self) -> None:
        super().__init__()
        # mpirun hides the terminal from its ranks, so launch/local.sh vouches for it.
        self._bar = os.environ.get("INSH_PROGRESS", "bar" if sys.stderr.isatty() else "lines") == "bar"
        self._drawn = False
        self._line = ""
        self._logged = 0.0
        self._stage = ""
        self._knows_its_length = False
        self._first: tuple[float, float] | None = None  # time and progress after this process's first generation

    def say(self, text: str) -> None:
        with self._lock:
            self.clear()
            super().say(text)

    def _tick(self) -> None:
        if not self._bar:
            super()._tick()
        elif time.monotonic() - self._spoke > _REDRAW_SECONDS:
            self._draw(self._line, f"{self._elapsed} {self._status}")

    def clear(self) -> None:
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
        self._drawn = False

    def _draw(self, line: str, status: str = "") -> None:
        with self._lock:
            text = "  ".join(filter(None, (line, status)))[: shutil.get_terminal_size().columns - 1]
            print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = True
            self._line = line
            self._spoke = time.monotonic()

    def note(self, text: str) -> None:
        with self._lock:
            self.clear()
            print(f"insh: {text}", file=sys.stderr, flush=True)

    def checked(self, notes: list[str]) -> None:
        for note in notes:
            self.note(note)

    def began(self, plan: Plan, path: Path, ranks: int, resumed: int) -> None:
        problem = plan.problem
        self._knows_its_length = plan.algorithm != "adaptive"  # that one ends when it has converged
        size = problem.space.size_of(problem.probes[0])
        self.say(f"{problem.name}: {size} by {plan.label} on {ranks} rank{'s' * (ranks > 1)}, into {path}")
        self.say_indented(problem.describe())
        if plan.effort_from_ranks:
            self.say(f"  search.effort {plan.resolved['search']['effort']:g}, chosen for the ranks that began this run")
        if resumed:
            self.say(f"resuming after {resumed:,} designs")

    def generation(self, number: int, evaluations: int, best: float, batch: Batch) -> None:
        now = time.monotonic()
        share = batch.progress
        self._first = self._first or (now, share)
        left = ""
        if self._knows_its_length and share > self._first[1]:
            seconds = (now - self._first[0]) * (1 - share) / (share - self._first[1])
            left = f", about {clock(max(seconds, self._soonest_end - now))} left"
        if self._bar:
            filled = round(_BAR_WIDTH * share)
            self._draw(f"[{'#' * filled}{'.' * (_BAR_WIDTH - filled)}] generation {number + 1}, best {best:.5g}{left}")
        elif now - self._logged > _LOG_SECONDS or (batch.stage != self._stage and batch.stage in ("check", "refine")):
            self._logged = now
            self._stage = batch.stage
            self.say(f"{self._elapsed} generation {number + 1}: {evaluations:,} designs, best {best:.5g}{left}")

    def rescoring(self, finalists: int) -> None:
        text = f"rescoring {finalists} finalist{'s' * (finalists > 1)} on fresh draws"
        if self._bar:
            self._draw(f"[{'#' * _BAR_WIDTH}] {text}")
        else:
            self.say(f"{self._elapsed} {text}")
