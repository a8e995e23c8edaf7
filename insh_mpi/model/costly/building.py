"""Building a stand-in from as few solves as will do. Every choice rests on results, never on a timing.

1. Solve an allowed design, which shows whether the model works.
2. Solve the same draws along one factor, on a grid that is refined until it follows the curves.
3. Fit a polynomial, then a network, to more and more curves, until it gives the information that the model gives.
4. Where none does, keep the grid alone, or nothing: then designs are scored on the model itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Flags, Floats, Ints, has_nan
from ...errors import InputError
from ...executor import Arrays, Solves, executor
from ...quasi_random import sobol
from ...seeds import Purpose, stream
from ..failures import are_common, failures, too_common
from ..prior import Draws
from .emulator import Emulator, fit_network, fit_polynomial
from .grid import find_grid, first_times
from .solves import SolvedModel
from .stand_in import Inputs, NoiseUnits

# Every batch is a multiple of this, so that it fills 64 ranks.
_SCOUTS = 64
_FIRST_CURVES = 256
_FIRST_FOR_A_NETWORK = 2048
_CURVES_AN_INPUT = 1280
_LEAST_BUDGET = 4096
_MOST_CURVES = 65_536
_OVERDRAFT = 4  # times the budget, for an emulator that is still poor
_WIDENING = 1.5  # of every fourth training draw, to hold the prior's tails
_STEP = 0.1  # of a stored derivative, in prior sds: well clear of a solver's own error
_TRIAL_DESIGNS = 8
_STALLED = 0.8  # more curves are no use if doubling them leaves this share of the error
# The typical error, in nats, of one draw's information on one design.
_GOOD = 0.03
_POOR = 0.15
_HOPELESS = 0.6
_CLOSE = 0.02  # error in noise sds, below which no derivative needs checking
_COUPLED = 0.25  # difference in noise sds between a point among others and the same point on the grid
_BENDS = "finding where the curves bend"


class _Unsuited(Exception):
    """The model cannot be read off curves. The message says why."""


@dataclass
class _Sample:
    inputs: Floats
    curves: Floats  # (draw, response, node), in noise units
    usable: Flags


def curve_budget(inputs: int) -> int:
    return min(max(_CURVES_AN_INPUT * inputs, _LEAST_BUDGET), _MOST_CURVES)


def usual_solves(inputs: int) -> tuple[int, int]:
    """For a simple model, and for a hard one."""
    return 700, round(curve_budget(inputs) + _SCOUTS * (inputs + 30), -3)


class Builder:
    def __init__(self, model: SolvedModel) -> None:
        self._model = model
        self._prior = model.prior
        self._space = model.space
        self._inputs = Inputs(model.space, model.prior)
        self._tried = self._lost = 0
        self._stencil: _Sample | None = None

    def build(self, wanted: bool) -> Arrays:
        """What `StandIn` needs, or no grid; and `pointwise`, `account`, the `lost` share and a `failure`."""
        arrays: Arrays = {"pointwise": np.array(False)}
        account = ""
        try:
            if wanted:
                self._explore(arrays)
                account = self._emulate(arrays)
            else:
                arrays["pointwise"] = np.array(self._model.splits_within(1e-6, 0))
        except _Unsuited as reason:
            arrays.pop("times", None)
            account = f"No stand-in can serve, because {reason}. Every score solves the model itself, which is slow."
        failure = failures().latest if self._lost else ""
        facts = {"account": account, "lost": self._lost / max(self._tried, 1), "failure": str(failure)}
        return arrays | {name: np.array(value) for name, value in facts.items()}

    def _draws(self, use: int, rows: slice, widen: bool) -> tuple[Draws, Floats]:
        """Part of one long quasi-random sequence of draws, and of settings of the other factors."""
        size = self._prior.size
        width = self._model.draws_a_call
        numbers = sobol(rows.stop, size + len(self._inputs.others) + 1, stream(0, Purpose.CHECK, 7, use))[rows]
        normal = special.ndtri(numbers[:, :size])
        latent = self._prior.draws(normal, around_nominal=True).latent
        if widen:
            widened = numbers[:, -1] < 0.25
            first = self._prior.discrete
            latent[widened, first:] = np.clip(_WIDENING * normal[widened, first:], -5, 5)
        settings = self._inputs.settings(numbers[:, size:-1])
        if width > 1:  # the draws of one call share their setting
            each = sobol(rows.stop // width, numbers.shape[1], stream(0, Purpose.CHECK, 8, use))[rows.start // width :]
            settings = self._inputs.settings(each[:, size:-1]).repeat(width, axis=0)
        return self._prior.at(latent), settings

    def _along(self, times: Floats, draws: Draws, settings: Floats, doing: str) -> Floats:
        """(response, draw, time), in noise units."""
        return self._units.of(self._model.solved(self._inputs.curve(times), draws, doing, settings))

    def _through(self, probe: Floats, settings: Floats) -> tuple[Ints, Floats]:
        """Each call's curves pass through one of the design's points, so the two can be compared."""
        through = np.arange(_SCOUTS) // self._model.draws_a_call % len(probe)
        settings = settings.copy()
        settings[:, self._inputs.others] = probe[through][:, self._inputs.others]
        return through, settings

    def _with_first_curves(self, scouts: Draws, settings: Floats) -> tuple[Draws, Floats]:
        """The first training draws go along. A simple model then needs no other batch, and large ones deal evenly."""
        more, more_settings = self._draws(1, slice(0, _FIRST_CURVES), widen=True)
        return self._prior.at(np.vstack([scouts.latent, more.latent])), np.vstack([settings, more_settings])

    def opening_solves(self) -> list[Solves]:
        """Those of steps 1 and 2, if the model works at the first design that is tried."""
        model = self._model
        inputs = self._inputs
        probe = model.first_probe
        scouts, settings = self._draws(0, slice(0, _SCOUTS), widen=False)
        curve = inputs.curve(first_times(inputs.factor, model.breaks, inputs.along(probe)))
        curves = model.solves_of(curve, *self._with_first_curves(scouts, self._through(probe, settings)[1]))
        return [model.solves_of(probe, scouts), curves]

    def _count(self, failed: Flags) -> None:
        self._tried += len(failed)
        self._lost += int(failed.sum())

    def _explore(self, arrays: Arrays) -> None:
        model = self._model
        draws, settings = self._draws(0, slice(0, _SCOUTS), widen=False)
        probe, real = model.first_trial(draws)
        places = self._inputs.along(probe)
        self._count(has_nan(real, (0, 2)))
        arrays["sizes"] = np.nanmedian(np.abs(real).max(axis=2), axis=1)
        self._units = NoiseUnits(model.likelihood, self._prior, arrays["sizes"])
        through, settings = self._through(probe, settings)
        seen: dict[float, Floats] = {}

        def solve(times: Floats) -> Floats:
            first = not seen
            curves = self._first_round(times, draws, settings) if first else self._along(times, draws, settings, _BENDS)
            seen.update(zip(times.tolist(), curves.T, strict=True))
            if first:
                gridded = np.array([seen[places[point]][row] for row, point in enumerate(through)])
                self._check_pointwise(gridded, self._units.of(real)[:, np.arange(_SCOUTS), through].T)
                arrays["pointwise"] = np.array(True)
            return curves

        self._grid, self._follows = find_grid(self._inputs.factor, model.breaks, solve, places)
        curves = np.array([seen[time] for time in self._grid.times.tolist()]).T
        self._undefined = has_nan(curves, 0).mean(axis=0) > 0.5
        arrays |= {"times": self._grid.times, "panels": self._grid.panels, "undefined": self._undefined}
        self._held = draws, settings
        if self._inputs.others:  # the design's own settings are too few to test an emulator on
            self._held = self._draws(2, slice(0, _SCOUTS), widen=False)
            curves = self._along(self._grid.times, *self._held, "solving curves to test the emulator")
        self._unseen = self._sample(*self._held, curves)

    def _first_round(self, times: Floats, scouts: Draws, settings: Floats) -> Floats:
        curves = self._along(times, *self._with_first_curves(scouts, settings), _BENDS)
        self._early = times, curves[:, _SCOUTS:]
        return curves[:, :_SCOUTS]

    def _check_pointwise(self, gridded: Floats, real: Floats) -> None:
        both = ~np.isnan(gridded + real).any(axis=1)
        if both.mean() < 0.5:
            raise _Unsuited(f"the model fails when it is given a grid of points ({failures().latest})")
        errors = np.quantile(np.abs(gridded - real)[both], 0.8, axis=0)
        if (errors > _COUPLED + 0.01 * real[both].std(axis=0)).any():
            hint = ' (give per = "arm" to a factor of which it reads one value)' * (len(self._space.factors) > 1)
            raise _Unsuited(f"the model's value at one point depends on the other points{hint}")

    def _sample(self, draws: Draws, settings: Floats, curves: Floats) -> _Sample:
        curves = np.where(self._undefined, 0, curves.swapaxes(0, 1))
        return _Sample(self._inputs.of(draws.latent, settings), curves, ~has_nan(curves, (1, 2)))

    def _training(self, rows: slice) -> _Sample:
        draws, settings = self._draws(1, rows, widen=True)
        times, curves = self._early
        if rows.start == 0 and np.isin(self._grid.times, times).all():
            curves = curves[..., np.searchsorted(times, self._grid.times)]
        else:
            curves = self._along(self._grid.times, draws, settings, "solving curves for the emulator")
        sample = self._sample(draws, settings, curves)
        unwidened = self._draws(1, rows, widen=False)[0]
        self._count(~sample.usable[(draws.latent == unwidened.latent).all(axis=1)])
        if are_common(self._lost, self._tried, strictly=True):
            failure = too_common(failures().latest, self._lost, self._tried)
            if not self._inputs.others:
                raise InputError(str(failure))
            self._model.first_trial(unwidened)  # raises if the model also fails at allowed designs
            self._tried = self._lost = 0
            raise _Unsuited(f"the model often fails between allowed designs ({failure})")
        return sample

    def _training_sets(self) -> Iterator[tuple[int, Floats, Floats]]:
        """Ever larger ones: the number of solves, and the inputs and curves of those that did not fail."""
        budget = curve_budget(self._prior.size + len(self._inputs.others))
        count = 0
        samples: list[_Sample] = []
        while count < min(_OVERDRAFT * budget, _MOST_CURVES):
            more = max(2 * count, _FIRST_CURVES)
            more = budget if count < budget < 1.4 * more else min(more, _OVERDRAFT * budget, _MOST_CURVES)
            samples.append(self._training(slice(count, more)))
            inputs = np.concatenate([sample.inputs[sample.usable] for sample in samples])
            curves = np.concatenate([sample.curves[sample.usable] for sample in samples])
            count = more
            yield count, inputs, curves

    def _network(self, inputs: Floats, curves: Floats, count: int) -> Emulator:
        def fit() -> Arrays:
            return fit_network(inputs, curves, round(60 * count**0.5), stream(0, Purpose.CHECK, 9)).arrays

        return Emulator(executor().remember(f"network {count}", fit, f"fitting a network to {count:,} curves"))

    def _emulate(self, arrays: Arrays) -> str:
        budget = curve_budget(self._unseen.inputs.shape[1])
        best = (np.inf, 0, Emulator({}))
        before = np.inf
        for count, inputs, curves in self._training_sets():
            best = self._better(best, count, fit_polynomial(inputs, curves))
            if best[0] >= _GOOD and (bounded := self._inputs.bounded).any():
                best = self._better(best, count, fit_polynomial(inputs, curves, bounded))
            if best[0] >= _GOOD and count >= _FIRST_FOR_A_NETWORK:
                best = self._better(best, count, self._network(inputs, curves, count))
                stalled = best[0] >= _STALLED * before and count > _FIRST_FOR_A_NETWORK
                before = best[0]
                if (stalled and best[0] < _HOPELESS) or (count >= budget and (stalled or best[0] < _POOR)):
                    break
            if best[0] < _GOOD:
                break
        error, count, emulator = best
        grid = f"{len(self._grid.times)} values of {self._inputs.factor.name}"
        if error < _HOPELESS:
            arrays |= emulator.arrays
            return f"The stand-in is {emulator}, fitted to {count:,} curves at {grid}."
        if self._inputs.others or not self._follows:
            raise _Unsuited("no emulator follows the model closely enough")
        return f"No emulator follows the model closely enough, so each draw is solved at {grid}, which is slow."

    def _better(self, best: tuple[float, int, Emulator], count: int, emulator: Emulator) -> tuple[float, int, Emulator]:
        error = self._error(emulator)
        return (error, count, emulator) if error < best[0] else best

    def _error(self, emulator: Emulator) -> float:
        """An emulator is judged by what it does to the information, on draws that it has not seen."""
        unseen = self._unseen
        nodes = np.eye(len(self._grid.times))
        errors = (emulator.predict(unseen.inputs, nodes).swapaxes(0, 1) - unseen.curves)[unseen.usable]
        size = np.sqrt(np.mean(errors**2, axis=0)).max()
        spread = unseen.curves[unseen.usable].std(axis=0).max()
        if size < min(_CLOSE, 0.002 * spread + 1e-12):
            return 0.0
        if size > 0.5 * spread:
            return np.inf  # no need for derivatives to see that
        if not self._prior.has_continuous:
            return float(size)
        steps = _STEP * np.eye(self._prior.size)[self._prior.discrete :]
        if self._stencil is None:
            draws, settings = self._held
            latent = (draws.latent + steps[:, None]).reshape(-1, self._prior.size)
            draws = self._prior.at(latent)
            settings = np.tile(settings, (len(steps), 1))
            curves = self._along(self._grid.times, draws, settings, "solving for derivatives")
            self._stencil = self._sample(draws, settings, curves)
        stencil = self._stencil
        gains = []
        usable = unseen.usable & stencil.usable.reshape(len(steps), -1).all(axis=0)
        emulated = [emulator.predict(sample.inputs, nodes).swapaxes(0, 1) for sample in (unseen, stencil)]
        for centre, moved in ((unseen.curves, stencil.curves), emulated):
            derivatives = (moved.reshape(-1, *centre.shape) - centre).swapaxes(0, 1)[usable] / _STEP
            gains.append([_information(derivatives @ matrix) for matrix in self._trial_designs()])
        return float(np.sqrt(np.mean(np.diff(gains, axis=0) ** 2)))

    def _trial_designs(self) -> Iterator[Floats]:
        """(node, point). Half are spread evenly, and half like the nodes, which crowd where the curves bend."""
        rng = stream(0, Purpose.CHECK, 10)
        points = self._space.points
        for _ in range(_TRIAL_DESIGNS // 2):
            yield self._grid.matrix(self._inputs.factor.spread(rng.random(points)))
            yield self._grid.matrix(rng.choice(self._grid.times, points))


def _information(derivatives: Floats) -> Floats:
    """The Laplace gain of each draw, from (draw, coordinate, response, point)."""
    roots = derivatives.reshape(*derivatives.shape[:2], -1)
    return 0.5 * np.log1p(np.linalg.svd(roots, compute_uv=False) ** 2).sum(axis=1)
