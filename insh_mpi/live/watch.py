"""Whether the particles can still be trusted, and whether the results agree with the model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, row_sums, stratified
from ..errors import InputError
from ..model.earlier_data import MISSING_CODES
from ..model.failures import fails_at_many, failures, recording
from ..model.prior import Draws
from ..posterior.misfit import far_parameters, residual_size, trend
from .belief import Belief
from .record import Record

_REPLICATES = 256
_LEAST_SHARE = 4e-4  # that their ranks can show
_SURPRISING = 10.0  # −log of a p-value, from which a lost mode is sought
# Each p-value is uniform if the model is right. A CUSUM (Page 1954) tests that against Beta(a, 1), for each of these.
_ALTERNATIVES = np.array([0.7, 0.4, 0.1])
_ALARM = 11.0  # log likelihood ratio
_TREND = 4.2  # standard errors: more than for one look at the data
_VISIBLE = 0.5  # sds of the noise. Results that were simulated without any have runs too
_TREND_DRAWS = 32
_FIRST_LOOK = 16  # results
_FIRST_SCOUTS = 512
_SCOUTS_A_GENERATION = 128
_MOST_SCOUTS = 2048
_SCOUTING_INTERVAL = 16  # results at most, while none is unusual
_UNUSUAL = 4.0  # −log of a p-value
_COMEBACK = 8.0  # nats that a scout has risen against the particles
_GROWTH = 1.5  # of the record, between two fresh starts that a misfit asks for
_WRONG = "The posterior may be far too narrow, or in the wrong place."


@dataclass(frozen=True, eq=False)
class _Scouts:
    """Particles of earlier generations, which never move. One that comes to fit again marks a mode that was lost."""

    points: Floats
    draws: Draws
    fits: Floats  # of the record
    others: Floats  # the rest of their log density
    lowest: Floats  # that this has been, less the particles' mean
    seen: int  # results

    @staticmethod
    def among(belief: Belief, count: int, rng: np.random.Generator) -> "_Scouts":
        rows = stratified(belief.weights, count, rng)
        points = belief.particles.points[rows]
        earlier, fits = belief.particles.terms[:, rows]
        others = earlier - 0.5 * row_sums(points**2)
        return _Scouts(points, belief.draws[rows], fits, others, np.full(count, np.inf), len(belief.record))

    def _up_to(self, belief: Belief) -> "_Scouts":
        record = belief.record
        added = belief.added_fits(record, record.since(self.seen), self.draws, self.fits)
        return replace(self, fits=self.fits + added, seen=len(record))

    def with_more(self, belief: Belief, rng: np.random.Generator) -> "_Scouts":
        old = self._up_to(belief)
        new = _Scouts.among(belief, _SCOUTS_A_GENERATION, rng)
        kept = rng.permutation(len(old.points))[: _MOST_SCOUTS - _SCOUTS_A_GENERATION]
        points, fits, others, lowest = (
            np.concatenate([getattr(old, name)[kept], getattr(new, name)])
            for name in ("points", "fits", "others", "lowest")
        )
        return _Scouts(points, belief.draws_at(points), fits, others, lowest, new.seen)

    def judged(self, belief: Belief, rng: np.random.Generator) -> tuple["_Scouts", bool]:
        """And whether one is better than all particles, or has come back among them."""
        scouts = self._up_to(belief)
        heights = belief.particles.heights()[stratified(belief.weights, _REPLICATES, rng)]
        spread = 2 * heights.std()
        leads = scouts.fits + scouts.others - heights.mean()
        is_back = (leads > -spread - 1) & (leads > self.lowest + _COMEBACK + spread)
        has_found = bool(is_back.any() or leads.max() > heights.max() - heights.mean() + 2 + spread)
        lowest = np.full(len(leads), np.inf) if has_found else np.minimum(self.lowest, leads)
        return replace(scouts, lowest=lowest), has_found


def _surprise(before: Belief, after: Belief, row: Record, rng: np.random.Generator) -> tuple[float, float]:
    """−log of the result's two-sided predictive p-value, and the share of the draws at which the model fails there."""
    if not before.predictive.follows(row.points)[0]:
        return 1.0, 0.0
    replicates, own_fits = before.predictive.replicates(row.points[0], before.sample(_REPLICATES, rng), rng)
    works = ~np.isnan(replicates[0])
    p_values = []
    distance = 0.0
    told = before.predictive.censored(row.responses[:, 0])
    for values, value, limit in zip(replicates[:, works], told, row.limits[:, 0], strict=True):
        values = np.where(values < limit, -np.inf, values)
        if not math.isnan(value) and len(values):
            # Ties are broken at random, so that it is uniform for counts too.
            rank = np.count_nonzero(values < value) + rng.random() * (1 + np.count_nonzero(values == value))
            share = rank / (len(values) + 1)
            p_values.append(2 * max(min(share, 1 - share), _LEAST_SHARE))
            if not values.min() <= value <= values.max():
                seen = values[values > -np.inf]
                nearest = value if value > -np.inf else limit
                is_measured = len(seen) > 1 and math.isfinite(nearest) and seen.std() > 0
                distance = max(distance, abs(nearest - seen.mean()) / seen.std() if is_measured else math.inf)
    if not p_values:
        return 1.0, 1 - works.mean()
    surprise = -math.log(-math.expm1(len(p_values) * math.log1p(-min(min(p_values), 1 - 1e-9))))
    if distance:  # beyond every replicate: by how much the fit has fallen, as far as the distance bears that out
        fall = before.weights @ before.fits + np.nanmedian(own_fits()) - after.weights @ after.fits
        surprise = max(surprise, min(float(fall), 0.5 * min(distance, 1e6) ** 2))
    return surprise, 1 - works.mean()


@dataclass(frozen=True, eq=False)
class Watched:
    """A belief, with what is known of its faults."""

    belief: Belief
    scouts: _Scouts | None
    cusums: Floats
    notes: tuple[tuple[str, str], ...] = ()  # each with its kind, of which only the first is kept
    restarted_at: int = 0  # results

    @staticmethod
    def start(belief: Belief, rng: np.random.Generator) -> "Watched":
        scouts = None if belief.is_exact else _Scouts.among(belief, _FIRST_SCOUTS, rng)
        return Watched(belief, scouts, np.zeros(len(_ALTERNATIVES)))._with_fit_notes(rng)

    def _noting(self, kind: str, text: str) -> "Watched":
        return self if kind in dict(self.notes) else replace(self, notes=(*self.notes, (kind, text)))

    def told(self, row: Record, rng: np.random.Generator) -> "Watched":
        before = self.belief
        with recording():
            belief = before.updated(row, rng)
            if row.data is None:
                return replace(self, belief=belief)
            surprise, failed = _surprise(before, belief, row, rng)
            failure = failures().example.partition("\n")[0]
        count = len(belief.record)
        cusums = np.maximum(self.cusums + np.log(_ALTERNATIVES) + (1 - _ALTERNATIVES) * surprise, 0)
        is_misfit = cusums.max() > _ALARM
        new = replace(self, belief=belief, cusums=cusums * (not is_misfit))
        has_moved = belief.draws is not before.draws
        interval = min(count // _SCOUTING_INTERVAL, _SCOUTING_INTERVAL)
        if self.scouts and (has_moved or is_misfit or surprise > _UNUSUAL or count >= self.scouts.seen + interval):
            scouts = self.scouts.with_more(before, rng) if has_moved else self.scouts
            scouts, has_found = scouts.judged(belief, rng)
            new = replace(new, scouts=scouts)
            is_doubtful = is_misfit or surprise > _SURPRISING or (has_moved and belief.particles.is_stuck)
            if has_found or (is_doubtful and count > _GROWTH * self.restarted_at):
                new = new._restarted(rng)
        values = row.responses[:, 0]
        for code in values[np.isin(values, MISSING_CODES) & (before.predictive.censored(values) != values)]:
            text = f"Result {count:,} is {code:g}, which counts as a value below lower_limit."
            new = new._noting("code", f"{text} If it marks a missing one, correct the log, and tell None in future.")
        if fails_at_many(failed):
            text = f"At the point of result {count:,}, {failed:.0%} of the draws fail, and so are taken as impossible."
            new = new._noting("failure", f"{text} {failure}")
        if is_misfit and surprise > _ALARM:
            text = f"Result {count:,} is far from what the model and the earlier results foretold. {_WRONG}"
            new = new._noting(
                f"result {count}" if len(self.notes) < 10 else "result", f"{text} Check it, and the model."
            )
        elif is_misfit:
            text = f"The results up to number {count:,} contradict the model: too many are improbable. {_WRONG}"
            new = new._noting("misfit", f"{text} Check the model, its noise and the prior.")
        is_a_look = count >= _FIRST_LOOK and count.bit_count() == 1
        return new._with_fit_notes(rng, is_a_look) if has_moved or is_a_look or is_misfit else new

    def _restarted(self, rng: np.random.Generator) -> "Watched":
        """From the prior, with all results at once. Whichever particles have found more of the evidence stand."""
        old = self.belief
        assert old.origin is not None
        with recording():
            try:
                fresh = old.origin.updated(old.record, rng)
            except InputError:  # the prior's draws are too few to hit what is possible
                fresh = old
        is_better = fresh.particles.log_evidence > old.particles.log_evidence - 1
        return replace(self, belief=fresh if is_better else old, restarted_at=len(old.record))

    def _with_fit_notes(self, rng: np.random.Generator, for_trend: bool = False) -> "Watched":
        belief = self.belief
        watched = self
        if belief.particles.is_stuck:
            watched = watched._noting(
                "stuck",
                f"After {len(belief.record):,} results the particles hardly move, so they cannot be trusted. {_WRONG} "
                "Raise search.effort, or fit the results yourself and go on from that fit as prior.draws.",
            )
        draws = belief.sample(_TREND_DRAWS, rng)
        for name in far_parameters(belief.prior, draws):
            text = f"The results push {name} far into the tail of its prior, or against a bound."
            watched = watched._noting(f"tail {name}", f"{text} Check their units, or widen that prior.")
        data = belief.record.data if for_trend and belief.problem.model.has_derivatives else None
        series = list(data.series(draws)) if data else []
        if series and trend(series) > _TREND and residual_size(series) > _VISIBLE:
            watched = watched._noting("trend", f"The model lies above or below the results in long runs. {_WRONG}")
        return watched
