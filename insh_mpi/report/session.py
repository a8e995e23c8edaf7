"""A run opened for analysis: its history, its study, and scores on draws that the search never saw."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..arrays import Floats, Ints, blocks
from ..estimators.estimator import Scoring
from ..estimators.pilots import Pilots
from ..goals import GOALS
from ..history.reader import History
from ..history.tables import with_unit
from ..problem.problem import Problem
from ..run.analysis import analyse
from ..run.dispatcher import Dispatcher
from ..run.evaluation import read_design
from ..run.loading import Study, build_study, read_recipe
from ..seeds import Purpose, stream
from ..study.choice import efficiency, trusted_scoring

T = TypeVar("T")
StudyLike = Study | str | Path | None
_DESIGNS_A_DRAW_SET = 20


class Session:
    def __init__(self, history: History, dispatcher: Dispatcher) -> None:
        self.history = history
        self.result = history.result()
        self.seed = dispatcher.seed
        self.problem = dispatcher.problem
        self.design = read_design(self.problem, history.path)
        self.dispatcher = dispatcher
        dispatcher.use_solves_of(history)

    def prepare(self) -> None:
        """Update the prior and build any stand-in, which may take long. Until then, `problem` is as declared."""
        self.problem = self.dispatcher.prepare()
        self.pilots = Pilots(self.problem, self.design)

    @cached_property
    def scoring(self) -> Scoring:
        return trusted_scoring(self.pilots)

    def scoring_for(self, design: Floats) -> Scoring:
        alike = self.problem.space.size_of(design) == self.problem.space.size_of(self.design)
        return self.scoring if alike else trusted_scoring(Pilots(self.problem, design))

    @property
    def quick_scoring(self) -> Scoring:
        """Enough for differences between designs that share their draws."""
        return self.scoring.for_analysis()

    @property
    def effort(self) -> float:
        return self.history.settings["search"].get("effort", 1)

    def at_effort(self, count: int, least: int = _DESIGNS_A_DRAW_SET) -> int:
        """So many designs or tries, or fewer if the run itself was asked to be quick."""
        return max(least, round(count * min(self.effort, 1)))

    def rng(self, use: int) -> np.random.Generator:
        return stream(self.seed, Purpose.ANALYSIS, use, 0)

    def efficiency(self, utilities: Floats, reference: float) -> Floats:
        return efficiency(self.problem, utilities, reference)

    @cached_property
    def has_efficiency(self) -> bool:
        """Whether other designs' utilities can be stated as shares of the recommended one's."""
        utility = self.dispatcher.utilities(self.design[None], self.quick_scoring, 0)
        return not np.isnan(self.efficiency(utility, utility[0])).any()

    def efficiencies(self, designs: Floats, first_draws: int, target: float, most_misses: float) -> Floats:
        """Relative to the recommended design. The draws change often, so that no one set's luck sways them all.

        Once more than `most_misses` fall short of the target, the rest are left as 0.
        """
        if not self.has_efficiency:
            return np.full(len(designs), np.nan)
        _, firsts, inverse = np.unique(designs, axis=0, return_index=True, return_inverse=True)
        designs = designs[np.sort(firsts)]
        shares = np.zeros(len(designs))
        for draws, part in enumerate(blocks(len(designs), _DESIGNS_A_DRAW_SET), first_draws):
            together = np.concatenate([self.design[None], designs[part]])
            utilities = self.dispatcher.utilities(together, self.quick_scoring, draws, failures_allowed=True)
            shares[part] = np.nan_to_num(self.efficiency(utilities[1:], utilities[0]))  # a failed design keeps nothing
            if (shares[: part.stop] < target).sum() > most_misses:
                break
        return shares[firsts.argsort().argsort()[inverse.ravel()]]

    def named_designs(self, others: Sequence[str | Path]) -> dict[str, Floats]:
        """The recommended design and the others, under the shortest names that tell them apart."""
        paths = [self.history.path, *map(Path, others)]
        names = [path.name for path in paths]
        if len(set(names)) < len(names):
            names = [f"{number}: {path.parent.name}/{path.name}" for number, path in enumerate(paths, 1)]
        return dict(zip(names, [self.design, *(read_design(self.problem, other) for other in others)], strict=True))


def in_a_session(
    run: str | Path, study: StudyLike, seed: int, work: Callable[[Session], T], comm: Any = None, prepared: bool = True
) -> T:
    """What `work` gives. It is done on rank 0 of any communicator, whose other ranks share its scores and solves."""

    def read() -> Problem:
        with History(run) as history:
            history.result()  # a file without a design is refused before its model is loaded
        return build_study(read_recipe(run if study is None else study))

    def lead(dispatcher: Dispatcher) -> T:
        dispatcher.observer.working("analysing the run")
        with History(run) as history:
            session = Session(history, dispatcher)
            if prepared:
                session.prepare()
            return work(session)

    return analyse(comm, read, lead, seed, Path(run).name)


def utility_label(history: History) -> str:
    goal = GOALS[str(history.attributes["goal"])]
    return with_unit(goal.label, goal.unit)


def scoring_groups(history: History) -> Ints:
    """For each evaluation, a number that it shares with those whose scores compare with its own."""
    estimator, samples, inner = (history[name].astype(np.int64) for name in ("estimator", "samples", "inner_samples"))
    keys = estimator << 56 | samples << 28 | inner
    return np.unique(2 * keys + (history["replicated_point"] >= 0), return_inverse=True)[1]
