"""What counts as enough."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from scipy import special

from ..errors import InputError, suggestion
from ..goals import GOALS
from ..history.result import Result
from ..history.tables import with_error
from ..inputs.draws import listed
from ..inputs.vectors import elements
from ..problem.problem import Problem

_RSE_UNCERTAINTY = 0.03  # the share by which an average over simulated experiments may be off
_CLOSE_CALL = 2  # standard errors
_NEAR_ZERO = 100 / 3  # an RSE at which a value is within three standard errors of 0


@dataclass(frozen=True)
class Target:
    rse_percent: float | None
    utility: float | None
    parameters: tuple[str, ...]  # none for the goal's quantities
    others: tuple[str, ...] = ()
    power: float | None = None

    @staticmethod
    def checked(
        problem: Problem, rse: float | None, utility: float | None, power: float | None, parameters: Sequence[str]
    ) -> "Target":
        if sum(target is not None for target in (rse, utility, power)) > 1:
            raise InputError("give one target: either an RSE, a utility or a power.")
        if power is not None and not 0 < power < 1:
            raise InputError(f"the power is {power:g}. Give a share between 0 and 1, such as 0.8.")
        if power is not None:
            problem.table.table("utility", {}).get("test", example='{ parameter = "name", null = 0, alpha = 0.05 }')
        if utility is not None and utility > 0 and problem.goal.is_a_loss:
            raise InputError(f"the utility is {utility:g}, and a {problem.goal.label} is below 0. Give {-utility:g}.")
        names = [*problem.prior.names, *problem.model.reported_names]
        if rse is not None and not (0 < rse < math.inf and names):
            raise InputError(f"the RSE is {rse:g}. Give a percentage above 0, such as 20, for a study with a model.")
        if not names:
            return Target(rse, utility, ())
        chosen = []
        for name in [parameters] if isinstance(parameters, str) else parameters:
            if not (found := [x for x in elements(name, names)[0] if x in names]):
                raise InputError(f"'{name}' is not an estimated parameter. {suggestion(name, names)}")
            chosen += found
        if not chosen and not problem.goal.quantity:
            chosen = problem.prior.interest or problem.model.names_of_interest
        return Target(rse, utility, tuple(chosen), tuple(names), power)

    def errors(self, result: Result) -> dict[str, float]:
        names = self.parameters or [name for name in result.rse_percent if name not in self.others]
        return {name: result.rse_percent.get(name, math.nan) for name in names}

    def defined_errors(self, result: Result) -> dict[str, float]:
        return {name: rse for name, rse in self.errors(result).items() if not math.isnan(rse)}

    def require_defined(self, result: Result) -> None:
        if self.rse_percent is not None and (names := [x for x, rse in self.errors(result).items() if math.isnan(rse)]):
            raise InputError(
                f"{listed(names)} has no RSE, because its mean is 0 or it is taken as known. "
                "Name the others with --parameter, or set a target with --utility."
            )

    def excess(self, result: Result) -> float:
        """Above 0 while the target is missed, and about linear in the logarithm of the size."""
        if self.rse_percent is not None:
            return math.log(max(*self.errors(result).values(), 1e-300) / self.rse_percent)
        if self.power is not None:
            return float(special.ndtri(self.power) - special.ndtri(result.power or 0.0))
        return math.inf if self.utility is None else self.utility - result.utility

    def is_met(self, result: Result) -> bool:
        return self.excess(result) <= 0

    def shown_power(self, result: Result) -> str:
        """One that just misses the target is not rounded up to it."""
        power = result.power or 0.0
        is_missed = self.power is not None and power < self.power <= round(power, 3)
        return f"{math.floor(1000 * power) / 1000 if is_missed else power:.1%}"

    def shortfall(self, result: Result) -> str:
        """What a result that misses the target does not give, and the remedy."""
        if self.power is not None:
            return f"{self}, but {self.shown_power(result)}. Try more."
        if self.rse_percent is None:
            return f"{self}. Try more."
        missed = {name: rse for name, rse in self.errors(result).items() if rse > self.rse_percent}
        text = f"{replace(self, parameters=tuple(missed)) if self.parameters else self}."
        if not (near := [name for name, rse in missed.items() if _NEAR_ZERO < rse < math.inf]):
            return f"{text} Try more."
        values = [f"{name} is {result.means[name]:.3g} ± {result.sd_after[name]:.2g}" for name in near]
        return (
            f"{text} An RSE means little near 0, and {listed(values)}. For a logarithm, the standard error is itself "
            "the relative error: set the target on its exponential, as a utility.quantity. Otherwise try more."
        )

    def require_reachable(self, largest: Result, origin: str) -> None:
        if self.power is not None and largest.power_limit is not None and largest.power_limit < self.power:
            raise InputError(
                f"{origin}: no number of subjects gives utility.test {self}: the most is {largest.power_limit:.1%}. "
                "Arms that are held, a prior that allows no effect, or a true null hypothesis can each limit it. "
                "Ask for less, or change those."
            )

    def is_close_call(self, result: Result) -> bool:
        if self.power is not None:
            return abs((result.power or 0.0) - self.power) < _CLOSE_CALL * (result.power_standard_error or 0.0)
        if not result.standard_error:
            return False
        uncertainty = _CLOSE_CALL * result.standard_error if self.rse_percent is None else _RSE_UNCERTAINTY
        return abs(self.excess(result)) < uncertainty

    def progress(self, result: Result) -> str:
        text = with_error(result.utility, result.standard_error, GOALS[result.goal].unit)
        if result.power is not None:
            text += f", power {self.shown_power(result)}"
        errors = self.defined_errors(result)
        worst = max(errors, key=errors.__getitem__, default=None)
        return text if worst is None else f"{text}, largest RSE {errors[worst]:.3g}% ({worst})"

    def __str__(self) -> str:
        if self.rse_percent is not None:
            return f"an RSE of {self.rse_percent:g}% or less for {listed(self.parameters) or 'the quantity'}"
        if self.power is not None:
            return f"a power of {100 * self.power:g}%"
        return "" if self.utility is None else f"a utility of {self.utility:g} or more"
