"""ACE cut down to another run's cost, in the paper's two ways."""

from pathlib import Path
from typing import Any

import numpy as np

from ..defaults import DEFAULT_SEED
from ..inputs.table import Table
from ..search.ace import scores_a_restart
from ..search.batch import Batch, repeated
from ..search.settings import AceSettings
from ..study.choice import plain_scoring
from .session import Session, StudyLike, open_session

_SIZES = np.array([50, 250, 1000, 5000, 20_000])
_EMULATOR_SECONDS = 1e-3
_SHARES = np.geomspace(1, 0.01, 60)


def equal_time_settings(run: str | Path, *, study: StudyLike = None) -> dict[str, dict[str, Any]]:
    """Settings with which `--method ace` should take the run's core-seconds on this machine.

    "fewer-sweeps" is the paper's ACE_N, and "smaller-B" its ACE_B. Where that cut is not enough, restarts go too.
    """
    with open_session(run, study, DEFAULT_SEED) as session:
        costs = _Costs(session)
        budget = session.result.core_seconds
    fewer = [{"sweeps": max(1, round(20 * x)), "rounds": round(100 * x)} for x in _SHARES]
    smaller = [{"emulator_samples": max(50, round(1e3 * x)), "test_samples": max(250, round(2e4 * x))} for x in _SHARES]
    chosen = {}
    for name, cuts in (("fewer-sweeps", fewer), ("smaller-B", smaller)):
        options = [AceSettings(Table({**cut, "final_repeats": 2}, "ace")) for cut in cuts]
        settings = next((x for x in options if x.restarts * costs.of_restart(x) <= budget), options[-1])
        settings.restarts = int(np.clip(budget / costs.of_restart(settings), 1, settings.restarts))
        keys = ("restarts", "sweeps", "rounds", "emulator_samples", "test_samples", "final_repeats")
        chosen[name] = {f"search.{key}": getattr(settings, key) for key in keys}
    return chosen


class _Costs:
    def __init__(self, session: Session) -> None:
        self._space = session.problem.space
        batches = (Batch(session.design[None], plain_scoring(session.problem, int(size)), "timing") for size in _SIZES)
        self._seconds = [np.median(session.dispatcher.score(repeated(batch, 3)).seconds) for batch in batches]

    def _of_score(self, samples: int) -> float:
        return float(np.exp(np.interp(np.log(samples), np.log(_SIZES), np.log(self._seconds))))

    def of_restart(self, settings: AceSettings) -> float:
        rough_scores, tests = scores_a_restart(self._space, settings)
        search = rough_scores * self._of_score(settings.emulator_samples)
        search += tests * (2 * self._of_score(settings.test_samples) + _EMULATOR_SECONDS)
        return search + settings.final_repeats * self._of_score(int(_SIZES[-1]))
