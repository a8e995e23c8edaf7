"""Is adapting worth it? What many rehearsed experiments show, as a table and a figure."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats
from ..assess.errors_after import reported_names
from ..history.tables import text_table, with_error
from ..inputs.draws import listed
from ..problem.problem import Problem
from ..report.style import Figures, boxes, canvas, colour, literal
from ..seeds import Purpose, stream
from .rehearsal import ADAPTIVE, FIXED, Trials

_FEWEST_FOR_A_CONTROL = 20
_NEAR_THE_CAP = 1.0  # nats, within which the truth outweighs all contrasts together
_CAPPED_SHARE = 0.05
_LOOSE = 0.02  # nats between the bounds
_CLEAR = 2.0  # standard errors
_ENOUGH_ERRORS = 20  # effective experiments behind a mean square
_MOST_SHOWN = 8
_PRIOR_DRAWS = 2**14


def _mean(values: Floats) -> tuple[float, float]:
    """And its standard error."""
    return float(values.mean()), float(values.std(ddof=1)) / len(values) ** 0.5


def _controlled(bounds: Floats) -> Floats:
    """The lower ones, less the noise that the control variate explains."""
    lower, _, control = bounds.T
    if len(lower) < _FEWEST_FOR_A_CONTROL or not control.std():
        return lower
    others = np.arange(len(lower)) % 2 == np.arange(2)[:, None]  # each half takes the other's slope, so stays unbiased
    slopes = [np.cov(lower[rows], control[rows])[0, 1] / (control[rows].var(ddof=1) + 1e-300) for rows in others]
    return lower - np.clip(np.where(others[0], slopes[1], slopes[0]), 0, 1) * control


def _root_mean_square(squares: Floats) -> tuple[float, float]:
    square, error = _mean(squares)
    return square**0.5, error / (2 * square**0.5 or 1)


@dataclass(frozen=True, eq=False)
class Worth:
    problem: Problem
    trials: dict[str, Trials]
    steps: int
    contrasts: int
    first_notes: list[str]

    @property
    def _names(self) -> list[str]:
        return reported_names(self.problem.prior.names, self.trials[ADAPTIVE].errors.shape[1])

    @property
    def _cap(self) -> float:
        return math.log(self.contrasts + 1)

    def _of_way(self, trials: Trials) -> dict[str, Any]:
        gain, error = _mean(_controlled(trials.total))
        spce, spce_error = _mean(_controlled(trials.contrastive))
        errors = dict(zip(self._names, map(_root_mean_square, trials.errors.T), strict=True))
        return {
            "gain": gain,
            "standard_error": error,
            "gain_upper_bound": gain + float(np.mean(trials.total[:, 1] - trials.total[:, 0])),
            "spce": spce,
            "spce_standard_error": spce_error,
            "spce_at_cap": bool(np.mean(trials.contrastive[:, 0] > self._cap - _NEAR_THE_CAP) > _CAPPED_SHARE),
            "rmse": {name: value for name, (value, _) in errors.items()},
            "rmse_standard_error": {name: value for name, (_, value) in errors.items()},
        }

    @cached_property
    def _ways(self) -> dict[str, dict[str, Any]]:
        return {way: self._of_way(trials) for way, trials in self.trials.items()}

    def summary(self) -> dict[str, Any]:
        """What `insh rehearse --json` prints."""
        adaptive = self.trials[ADAPTIVE]
        ways = {way.split()[0]: found for way, found in self._ways.items()}
        advantage, error = self._advantage() if FIXED in self.trials else (math.nan, math.nan)
        return {
            "steps": self.steps,
            "experiments": len(adaptive.steps),
            "spce_draws": self.contrasts,
            **ways,
            "advantage": advantage,
            "advantage_standard_error": error,
            "seconds_per_step": float(adaptive.seconds.sum() / max(adaptive.steps.sum(), 1)),
            "notes": self._notes(),
        }

    def _advantage(self) -> tuple[float, float]:
        return _mean(_controlled(self.trials[ADAPTIVE].total) - _controlled(self.trials[FIXED].total))

    def _answer(self) -> str:
        advantage, error = self._advantage()
        if abs(advantage) <= max(_CLEAR * error, _LOOSE):
            return f"Adapting makes no clear difference to the gain: {with_error(advantage, error, 'nats')}."
        difference = f"{with_error(abs(advantage), error, 'nats')} {'more' if advantage > 0 else 'less'}"
        return f"Adapting gains {difference} than the fixed design."

    def _notes(self) -> list[str]:
        notes = list(self.first_notes)
        if capped := [way for way, found in self._ways.items() if found["spce_at_cap"]]:
            notes.append(
                f"sPCE, the papers' lower bound, is at its cap for: {', '.join(capped)}. With {self.contrasts:,} "
                f"draws no experiment can score above {self._cap:.2f}, so it understates the gain."
            )
        if self.problem.prior.has_nuisance:
            notes.append("The gain is a lower bound for the parameters of interest, and sPCE is for all parameters.")
        for way, found in self._ways.items():
            if found["gain_upper_bound"] - found["gain"] > max(_LOOSE, found["standard_error"]):
                notes.append(f"For {way}, the gain is a lower bound. The upper one is {found['gain_upper_bound']:.4g}.")
            if stuck := int(self.trials[way].is_stuck.sum()):
                notes.append(
                    f"For {way}, the particles hardly moved in {stuck:,} experiments, whose errors may be off."
                )
        for way, trials in self.trials.items():
            shares = trials.errors / (trials.errors.sum(axis=0) + 1e-300)
            is_rare = (shares**2).sum(axis=0) * min(_ENOUGH_ERRORS, len(shares) / 2) > 1
            if names := [name for name, rare in zip(self._names, is_rare, strict=True) if rare]:
                notes.append(
                    f"For {way}, a few experiments make most of the RMSE of {listed(names)}, so it may be further off "
                    "than its standard error shows. Raise --experiments."
                )
        steps = self.trials[ADAPTIVE].steps
        if steps.min() < self.steps:
            notes.append(
                f"Adapting left no allowed point in {np.mean(steps < self.steps):.0%} of the experiments, which ended "
                f"after {steps[steps < self.steps].mean():.3g} steps on average. It does not plan ahead."
            )
        return notes

    def _shown(self) -> list[int]:
        """Quantities come first, and then the parameters of interest."""
        count = len(self.problem.prior.names)
        return [*range(count, len(self._names)), *range(count)][:_MOST_SHOWN]

    def __str__(self) -> str:
        ways = self._ways.values()
        rows = [
            ["", *self.trials],
            ["total gain (nats)", *(with_error(x["gain"], x["standard_error"]) for x in ways)],
            ["sPCE (nats)", *(with_error(x["spce"], x["spce_standard_error"]) for x in ways)],
        ]
        for name in (self._names[k] for k in self._shown()):
            rows.append(
                [f"RMSE of {name}", *(with_error(x["rmse"][name], x["rmse_standard_error"][name]) for x in ways)]
            )
        summary = self.summary()
        title = (
            f"{self.problem.name}: {summary['experiments']:,} experiments of {self.steps:,} steps (± standard error)"
        )
        pace = f"A step takes {1000 * summary['seconds_per_step']:,.0f} ms."
        return "\n".join(
            [title, text_table(rows), f"{self._answer()} {pace}", *(f"note: {x}" for x in summary["notes"])]
        )

    def figures(self) -> Figures:
        problem = self.problem
        figure, (gains, errors) = canvas(
            f"{problem.name}: is adapting worth it, in {self.steps:,} steps?", 1, 2, (10, 4.2)
        )
        places = np.arange(float(len(self.trials)))
        colours = [colour(k) for k in range(len(places))]
        boxes(gains, places, [trials.total[:, 0] for trials in self.trials.values()], colours, 0.5)
        means, sizes = np.array([(x["gain"], x["standard_error"]) for x in self._ways.values()]).T
        gains.errorbar(places + 0.36, means, 2 * sizes, fmt="o", color="black", markersize=4, capsize=3)
        gains.set_xticks(places, list(self.trials))
        gains.set(ylabel="total gain (nats)", xlabel="boxes: single experiments. Dots: mean ± 2 standard errors")
        shown = self._shown()
        draws = problem.prior.sample(_PRIOR_DRAWS, stream(0, Purpose.CHECK, 83))
        before = problem.goal.reported_values(problem.prior, draws).std(axis=0)[shown] + 1e-300
        for k, (way, trials) in enumerate(self.trials.items()):
            values, sizes = 100 * np.array([_root_mean_square(x) for x in trials.errors.T[shown]]).T / before
            errors.bar(np.arange(len(shown)) + (k - 1) / 4, values, 0.23, yerr=2 * sizes, color=colour(k), label=way)
        errors.set_xticks(range(len(shown)), [literal(self._names[k]) for k in shown], rotation=30 * (len(shown) > 4))
        errors.set(ylabel="root mean squared error (% of the prior sd)", ylim=(0, 1.2 * errors.get_ylim()[1]))
        errors.legend(frameon=False, fontsize=9, ncols=3, loc="upper center")
        return {"rehearsal": figure}
