"""ACE cut down to another run's cost, in the paper's two ways."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..defaults import DEFAULT_SEED
from ..design.space import Space
from ..inputs.table import Table
from ..search.ace import scores_a_restart
from ..search.batch import Batch, repeated
from ..search.settings import AceSettings
from ..study.choice import plain_scoring
from .session import Session, StudyLike, in_a_session

_SIZES = np.array([50, 250, 1000, 5000, 20_000])
_EMULATOR_SECONDS = 1e-3
_SHARES = np.geomspace(1, 0.01, 60)


def equal_time_settings(run: str | Path, *, study: StudyLike = None) -> dict[str, dict[str, Any]]:
    """Settings with which `--method ace` should take the run's core-seconds on this machine.

    "fewer-sweeps" is the paper's ACE_N, and "smaller-B" its ACE_B. Where that cut is not enough, restarts go too.
    """
    return in_a_session(run, study, DEFAULT_SEED, _settings)


def _settings(session: Session) -> dict[str, dict[str, Any]]:
    batches = (Batch(session.design[None], plain_scoring(session.problem, int(size)), "timing") for size in _SIZES)
    timings = np.array([np.median(session.dispatcher.score(repeated(batch, 3)).seconds) for batch in batches])
    restart_seconds = partial(_restart_seconds, session.problem.space, timings)
    budget = session.result.core_seconds
    fewer = [{"sweeps": max(1, round(20 * x)), "rounds": round(100 * x)} for x in _SHARES]
    smaller = [{"emulator_samples": max(50, round(1e3 * x)), "test_samples": max(250, round(2e4 * x))} for x in _SHARES]
    chosen = {}
    for name, cuts in (("fewer-sweeps", fewer), ("smaller-B", smaller)):
        options = [AceSettings(Table({**cut, "final_repeats": 2}, "ace")) for cut in cuts]
        settings = next((x for x in options if x.restarts * restart_seconds(x) <= budget), options[-1])
        settings.restarts = int(np.clip(budget / restart_seconds(settings), 1, settings.restarts))
        keys = ("restarts", "sweeps", "rounds", "emulator_samples", "test_samples", "final_repeats")
        chosen[name] = {f"search.{key}": getattr(settings, key) for key in keys}
    return chosen


def _restart_seconds(space: Space, timings: Floats, settings: AceSettings) -> float:
    """`timings` are those of one score at each of _SIZES."""
    samples = [settings.emulator_samples, settings.test_samples, _SIZES[-1]]
    rough, test, final = np.exp(np.interp(np.log(samples), np.log(_SIZES), np.log(timings)))
    rough_scores, tests = scores_a_restart(space, settings)
    return rough_scores * rough + tests * (2 * test + _EMULATOR_SECONDS) + settings.final_repeats * final
