"""The time to an event, seen up to a subject's last point: as the interval of a fine grid in which it falls."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..design.space import Space
from ..errors import InputError
from ..inputs.functions import UserFunction
from ..inputs.table import Table, match_name
from .families import EventCounts
from .mean_model import MeanModel
from .population.dropout import Dropout
from .prior import Draws, Prior

# Intervals, by whether only the Fisher information of alike subjects is needed. All else costs far more for each.
_INTERVALS = {True: 128, False: 32}
_GRADING = {True: 3, False: 2}  # the power by which they crowd near 0, where a hazard may be infinite
_CROWDED = 0.2  # share of the events in one interval
_COARSE = (
    "model.mean puts {:.0%} of the events into one of the short intervals that stand for their times, so the "
    "information may be understated. Shorten the follow-up to where the events are."
)


class EventTimes(MeanModel):
    """The outcomes are an event in each interval, and then leaving without one: at the end, or after any interval."""

    has_spare_points = True

    def __init__(
        self,
        table: Table,
        mean: UserFunction,
        prior: Prior,
        space: Space,
        probes: Floats,
        alike: bool,
        dropout: Dropout,
        is_fine: bool,
    ) -> None:
        super().__init__(table, mean, prior, space, probes, alike)
        self._dropout = dropout
        self._grid = np.linspace(0, 1, _INTERVALS[is_fine] + 1) ** _GRADING[is_fine]
        names = self.space.names
        varied = [name for name, per_arm in zip(names, self.space.per_arm, strict=True) if not per_arm]
        clock = varied[0] if varied else match_name("time", names)
        if clock is None or self.space.lower[names.index(clock)] < 0 or clock in self.space.labels:
            table.fail("family", "needs a factor for the follow-up, counted from 0. Give one, and call it time.")
        self._clock = names.index(clock)
        if dropout.rate and dropout.over != self._clock:
            table.fail("dropout.over", f"must be {clock}, along which the events happen. Change it.")

    @cached_property
    def _widths(self) -> tuple[int, ...]:
        if self._count_responses(self.prior.centre) != (1,):
            raise InputError(f"{self.mean.where} must return one array for time_to_event: the event's probability.")
        intervals = len(self._grid) - 1
        return (2 * intervals + 1 if self._dropout.rate else intervals + 1,)

    def _by_then(self, points: Floats, draws: Draws) -> Floats:
        return self._checked(EventCounts(1), self._solve(points, draws)[0], points, draws)

    def _outcomes(self, last: Floats, draws: Draws) -> Floats:
        """(outcome, draw). Whoever stays to the middle of an interval is taken to be seen throughout it."""
        times = last[self._clock] * self._grid
        points = np.tile(last, (len(times) - 1, 1))
        points[:, self._clock] = times[1:]
        by_then = np.vstack([np.zeros(len(draws)), self._by_then(points, draws).T])
        staying = self._dropout.staying((times[1:] + times[:-1]) / 2)
        leaving = -np.diff(staying, prepend=1, append=0)[:, None] * (1 - by_then)
        return np.vstack([staying[:, None] * np.diff(by_then, axis=0), leaving[0 if self._dropout.rate else -1 :]])

    def telling_rows(self, points: Floats) -> Ints:
        return points[:, self._clock].argmax(axis=0, keepdims=True)

    def arm_means(self, design: Floats, draws: Draws) -> list[Floats]:
        (last,) = self.telling_rows(design)
        outcomes = self._outcomes(design[last], draws)
        means = np.zeros((*outcomes.shape, len(design)))
        means[0] = 1  # so the other points tell nothing
        means[..., last] = outcomes
        return list(means)

    def curves(self, design: Floats, draws: Draws, rng: np.random.Generator) -> tuple[Floats, Sequence[str]]:
        return self._by_then(self._whole_space.factor_values(design), draws)[None], ()

    def design_notes(self, design: Floats) -> list[str]:
        events = np.array(self.means(design, self.prior.centre))[: len(self._grid) - 1, 0]
        events = events[:, events[0] < 1]
        share = (events.max(axis=0) / (events.sum(axis=0) + 1e-300)).max(initial=0)
        return [_COARSE.format(share)] if share > _CROWDED else []
