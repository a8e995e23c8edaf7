"""What a study's functions return at a few recorded inputs.

Source text cannot show every change: a function may read a data file, or hold state. Its outputs do.
"""

from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, RunError
from ..model.prior import Draws
from .study import CheckedStudy

_KEPT_VALUES = 60
_TOLERANCE = 1e-5  # leaves room for another processor's rounding, and an ODE solver's


def fingerprint(study: CheckedStudy) -> dict[str, Any]:
    """In JSON's types. A function that is not repeatable has no outputs in it."""
    inputs = _inputs(study)
    first, second = _outputs(study, inputs), _outputs(study, inputs)
    return inputs | {"outputs": {key: numbers for key, numbers in first.items() if _alike(numbers, second[key])}}


def outputs_at(study: CheckedStudy, designs: Floats) -> tuple[dict[str, list[float]], dict[str, str]]:
    """Every value at a few draws, from one call a design; and the error of each function that raised."""
    inputs, outputs, failures = _inputs(study), dict[str, list[float]](), dict[str, str]()
    for design in designs:
        for key, numbers in _all_outputs(study, inputs | {"design": design}, failures).items():
            outputs.setdefault(key, []).extend(numbers.tolist())
    return outputs, failures


def _inputs(study: CheckedStudy) -> dict[str, Any]:
    rows = slice(0, 1 if study.model.is_costly else None)
    values = study.prior.examples[rows].values | study.individual.prior.examples[rows].values if study.has_model else {}
    return {"design": study.probes[0].tolist(), "values": {name: value.tolist() for name, value in values.items()}}


def unrepeatable(study: CheckedStudy, recorded: dict[str, Any]) -> list[str]:
    return [key for key in _function_keys(study) if key not in recorded["outputs"]]


def changed_functions(study: CheckedStudy, recorded: dict[str, Any], random_too: bool) -> list[str]:
    """Those that use `rng` count only with `random_too`, since NumPy's streams may change between its releases."""
    now = _outputs(study, recorded)
    uses_rng = any("rng" in function.used_names for function in study.functions)
    return differing(recorded["outputs"], now) if random_too or not uses_rng else []


def differing(recorded: dict[str, list[float]], outputs: dict[str, list[float]]) -> list[str]:
    return [key for key, numbers in recorded.items() if not _alike(numbers, outputs.get(key, []))]


def _alike(first: list[float], second: list[float]) -> bool:
    scale = _TOLERANCE * np.abs(first).max(initial=0)
    return len(first) == len(second) and np.allclose(first, second, rtol=_TOLERANCE, atol=scale)


def main_function(study: CheckedStudy) -> str:
    return study.model.key or "utility.function"


def _function_keys(study: CheckedStudy) -> list[str]:
    return [main_function(study), "utility.quantity"] if study.utility.quantity else [main_function(study)]


def _outputs(study: CheckedStudy, inputs: dict[str, Any]) -> dict[str, list[float]]:
    return {key: x[:: len(x) // _KEPT_VALUES + 1].tolist() for key, x in _all_outputs(study, inputs, {}).items()}


def _all_outputs(study: CheckedStudy, inputs: dict[str, Any], failures: dict[str, str]) -> dict[str, Floats]:
    design, function = np.array(inputs["design"]), study.utility.function
    values = {name: np.array(value) for name, value in inputs["values"].items()}
    draws = Draws.of_values(values)

    def output(key: str) -> Floats:
        rng = np.random.default_rng(0)
        if function is not None:
            return function.numbers(function(study.space.columns(design), {}, design=design.copy(), rng=rng))
        if key == "utility.quantity":
            return study.utility.targets(study.prior, draws)
        return study.model.output(design, draws)

    outputs = {}
    for key in _function_keys(study):
        try:
            numbers = np.nan_to_num(output(key).ravel(), posinf=0, neginf=0)
        except (InputError, RunError) as error:
            numbers = np.empty(0)  # the checks before a run report this properly
            failures[key] = str(error)
        outputs[key] = numbers
    return outputs
