"""What a study's functions return at a few recorded inputs.

Source text cannot show every change: a function may read a data file, or hold state. Its outputs do.
"""

from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, RunError
from ..model.prior import Draws
from .problem import Problem

_KEPT_VALUES = 60
_TOLERANCE = 1e-5  # leaves room for another processor's rounding, and an ODE solver's


def fingerprint(problem: Problem) -> dict[str, Any]:
    """In JSON's types. A function that is not repeatable has no outputs in it."""
    inputs = _inputs(problem)
    first, second = _outputs(problem, inputs), _outputs(problem, inputs)
    return inputs | {"outputs": {key: numbers for key, numbers in first.items() if alike(numbers, second[key])}}


def outputs_at(problem: Problem, designs: Floats, keys: list[str]) -> tuple[dict[str, list[float]], dict[str, str]]:
    """Every value at a few draws, from one call a design; and the error of each function that raised."""
    inputs = _inputs(problem)
    outputs = dict[str, list[float]]()
    failures = dict[str, str]()
    for design in designs:
        for key, numbers in _all_outputs(problem, inputs | {"design": design}, keys, failures).items():
            outputs.setdefault(key, []).extend(numbers.tolist())
    return outputs, failures


def _inputs(problem: Problem) -> dict[str, Any]:
    rows = slice(0, 1 if problem.model.is_costly else None)
    values = problem.prior.examples[rows].values | problem.model.prior.examples[rows].values
    return {"design": problem.probes[0].tolist(), "values": {name: value.tolist() for name, value in values.items()}}


def unrepeatable(problem: Problem, recorded: dict[str, Any]) -> list[str]:
    return [key for key in function_keys(problem) if key not in recorded["outputs"]]


def changed_functions(problem: Problem, recorded: dict[str, Any], random_too: bool) -> list[str]:
    """Those that use `rng` count only with `random_too`, since NumPy's streams may change between its releases."""
    now = _outputs(problem, recorded)
    uses_rng = any("rng" in function.used_names for function in problem.functions)
    return differing(recorded["outputs"], now) if random_too or not uses_rng else []


def differing(recorded: dict[str, list[float]], outputs: dict[str, list[float]]) -> list[str]:
    return [key for key, numbers in recorded.items() if not alike(numbers, outputs.get(key, []))]


def alike(first: list[float] | Floats, second: list[float] | Floats) -> bool:
    first, second = (np.nan_to_num(x, posinf=0, neginf=0) for x in (first, second))
    scale = _TOLERANCE * np.abs(first).max(initial=0)
    return len(first) == len(second) and np.allclose(first, second, rtol=_TOLERANCE, atol=scale)


def function_keys(problem: Problem) -> list[str]:
    return [problem.model.key, "utility.quantity"] if problem.goal.quantity else [problem.model.key]


def _outputs(problem: Problem, inputs: dict[str, Any]) -> dict[str, list[float]]:
    outputs = _all_outputs(problem, inputs, function_keys(problem), {})
    return {key: x[:: len(x) // _KEPT_VALUES + 1].tolist() for key, x in outputs.items()}


def _all_outputs(
    problem: Problem, inputs: dict[str, Any], keys: list[str], failures: dict[str, str]
) -> dict[str, Floats]:
    design = np.array(inputs["design"])
    values = {name: np.array(value) for name, value in inputs["values"].items()}
    draws = Draws.of_values(values)

    outputs = {}
    for key in keys:
        try:
            output = problem.model.output(design, draws) if key == problem.model.key else problem.goal.quantities(draws)
            numbers = np.nan_to_num(output.ravel(), posinf=0, neginf=0)
        except (InputError, RunError) as error:
            numbers = np.empty(0)  # the checks before a run report this properly
            failures[key] = str(error)
        outputs[key] = numbers
    return outputs
