"""Exact simulation by the direct method (Gillespie 1977), of many runs at once. Each step is one event in each."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ...errors import UnusableOutputError
from ...executor import checkpoint
from ...inputs.functions import draw_at
from ..failures import are_common, report_failure
from .reactions import MOST_INDIVIDUALS, Reactions, Setting, Values

MOST_EVENTS = 100_000  # in one run
_EVENTS_A_LOOK = 500
_HOPELESS = 10  # times the limit, as the events that are projected
_FEW_RUNS = 32
_LOOKS_AHEAD = (500, 4000, 30_000)  # events, after which so few runs are followed by their drift
_LEAPS = 300
_LEAP_SHARE = 0.05


@dataclass
class Extremes:
    """Of each species' count, over all the runs that were watched."""

    least: Floats
    most: Floats

    def include(self, counts: Floats) -> None:
        self.least = np.minimum(self.least, counts.min(axis=1))
        self.most = np.maximum(self.most, counts.max(axis=1))


class _Runs:
    """Those that have not yet passed their last time."""

    def __init__(self, reactions: Reactions, setting: Setting, values: Values, counts: Floats, times: Floats) -> None:
        self._reactions = reactions
        self._setting = setting
        self._values = values
        self._times = np.column_stack([times, np.full(len(times), np.inf)])
        self.counts = counts
        self.numbers: Ints = np.arange(len(times))
        self.seen = np.full((len(counts), *times.shape), np.nan)
        self._lost = 0
        self._now = np.zeros(len(times))
        self._looks = np.zeros(len(times), np.intp)  # made so far, by the run's number
        self._due = self._times[:, 0].copy()

    def rates(self) -> Floats:
        return self._reactions.rates(self._setting, self._values, self.counts[..., None])[..., 0]

    def _place(self, run: int) -> str:
        return self._reactions.place(self._setting, self._values, run, self.counts[:, run])

    def _check(self, rates: Floats) -> None:
        for reaction, run, _ in np.argwhere(self._reactions.faults(rates[..., None], self.counts[..., None]))[:1]:
            self._reactions.refuse(reaction, rates[reaction, run], self.counts[:, run], self._place(run))

    def step(self, rng: np.random.Generator) -> None:
        rates = self.rates()
        if not (rates.min() >= 0 and rates.max() < np.inf):
            self._check(rates)
            rates = np.maximum(rates, 0)
        totals = rates.copy()
        for row in range(1, len(totals)):
            totals[row] += totals[row - 1]
        self._now += rng.standard_exponential(len(self._now)) / (totals[-1] + 1e-300)
        self._record()
        chosen = (totals[:-1] <= rng.random(len(self._now)) * totals[-1]).sum(axis=0)
        counts = self.counts + self._reactions.changes.take(chosen, axis=1)
        if counts.min() < 0 and (counts[:, totals[-1] > 0] < 0).any():
            self._check(rates)
        self.counts = counts
        if self._due.max() == np.inf:
            self._keep(np.flatnonzero(self._due < np.inf))

    def _record(self) -> None:
        """The counts at every time that passed before this event."""
        passed = np.flatnonzero(self._due < self._now)
        while len(passed):
            numbers = self.numbers[passed]
            self.seen[:, numbers, self._looks[numbers]] = self.counts[:, passed]
            self._looks[numbers] += 1
            self._due[passed] = self._times[numbers, self._looks[numbers]]
            passed = passed[self._due[passed] < self._now[passed]]

    def _keep(self, rows: Ints) -> None:
        self._values = draw_at(self._values, rows)
        self.counts = self.counts.take(rows, axis=1)
        self.numbers = self.numbers[rows]
        self._now = self._now[rows]
        self._due = self._due[rows]

    def _events_ahead(self, left: Floats) -> Floats:
        """In the time that is left, by some Euler steps of the mean drift, each of which changes the counts little."""
        counts = self.counts
        events = np.zeros(len(left))
        for _ in range(_LEAPS):
            rates = self._reactions.rates(self._setting, self._values, counts[..., None].round())[..., 0]
            rates = np.nan_to_num(rates, posinf=0).clip(0, None)
            drift = self._reactions.changes @ rates
            leap = np.minimum(left, 1 / (np.abs(drift) / (_LEAP_SHARE * counts + 1) + 1e-300).max(axis=0))
            counts = np.clip(counts + leap * drift, 0, MOST_INDIVIDUALS)
            events += leap * rates.sum(axis=0)
            left = left - leap
            if ((left <= 0) | (events > _HOPELESS * MOST_EVENTS)).all():
                break
        return events

    def give_up(self, events: int) -> None:
        """On the runs that have reached the limit, or plainly will."""
        rates = self.rates()
        left = self._times[self.numbers, -2] - self._now
        to_come = rates.sum(axis=0) * left
        if len(left) <= _FEW_RUNS and events in _LOOKS_AHEAD:
            to_come = np.maximum(to_come, self._events_ahead(left))
        is_hopeless = (to_come > _HOPELESS * MOST_EVENTS) | (events >= MOST_EVENTS)
        if is_hopeless.any():
            run = int(to_come.argmax())
            fastest = self._reactions.named(int(rates[:, run].argmax()))
            problem = (
                f"{self._reactions.where} explode, or are too fast to simulate: a run may have {MOST_EVENTS:,} events, "
                f"and one is on course for more. At time {self._now[run]:.3g}, {fastest} has the rate "
                f"{rates[:, run].max():.3g}. Bound that rate, narrow the prior, or end the time sooner."
            )
            report_failure(UnusableOutputError(problem + self._place(run)))
            self._lost += int(is_hopeless.sum())
            is_hopeless |= are_common(self._lost, len(self._times))  # the rest could not save the batch
            self.seen[:, self.numbers[is_hopeless]] = np.nan
            self._keep(np.flatnonzero(~is_hopeless))


@np.errstate(over="ignore")
def sample_paths(
    reactions: Reactions,
    setting: Setting,
    values: Values,
    times: Floats,
    rng: np.random.Generator,
    extremes: Extremes | None = None,
) -> Floats:
    """What is observed, as (draw, response, time), of one run a draw. `times` are (draw, time), and in order.

    A run that needs too many events has NaN throughout.
    """
    probabilities, starts = reactions.starts(setting, values)
    chosen = (probabilities.cumsum(axis=0)[:-1] <= rng.random(len(times))).sum(axis=0)
    runs = _Runs(reactions, setting, values, starts[:, chosen, np.arange(len(times))], times)
    events = 0
    while len(runs.numbers):
        if extremes:
            extremes.include(runs.counts)
        runs.step(rng)
        events += 1
        if events % _EVENTS_A_LOOK == 0 and len(runs.numbers):
            checkpoint()
            runs.give_up(events)
    present = np.einsum("rs,sdt->drt", reactions.observing, runs.seen)
    detection = reactions.detection(values)[:, None, None]
    if (detection == 1).all():
        return present
    return rng.binomial(np.nan_to_num(present).astype(np.int64), detection) + 0 * present
