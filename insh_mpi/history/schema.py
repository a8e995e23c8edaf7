"""The variables of a history file. A released format version never changes: see docs/history.md."""

from typing import Any, NamedTuple

import numpy as np

FORMAT_VERSION = 2
FORMAT_NAME = "insh-mpi history"
SUMMARY_BYTES = 8192
SUMMARY_BYTES_A_PARAMETER = 320
SUMMARY_BYTES_A_COVARIANCE = 56
STAGES = ("search", "screen", "check", "refine", "test", "replicate")
TIMINGS = ("selection_seconds", "scoring_seconds", "waiting_seconds", "writing_seconds")


class Variable(NamedTuple):
    name: str
    kind: str
    dimensions: tuple[str, ...]
    meaning: str
    units: str = ""  # "utility" and "design" stand for the study's own


# One record an evaluation. Every size is a multiple of four bytes, so the records need no padding.
RECORD = (
    Variable("design", "f8", ("point", "factor"), "design scored", "design"),
    Variable("utility", "f8", (), "score in the search; NaN for a failed design", "utility"),
    Variable("standard_error", "f8", (), "of the score, as if its draws were independent", "utility"),
    Variable("effective_draws", "f8", (), "harmonic mean of the effective draws behind each posterior"),
    Variable("generation", "i4", (), "generation in which the design was proposed"),
    Variable("parent", "i4", (), "evaluation it came from; -1 for none"),
    Variable("selected", "i4", (), "1 if it survived its own generation"),
    Variable("stage", "i4", (), "stage of the search"),
    Variable("estimator", "i4", (), "estimator behind the score"),
    Variable("samples", "i4", (), "outer draws behind the score"),
    Variable("inner_samples", "i4", (), "inner draws behind the score"),
    Variable("refinement_steps", "i4", (), "gradient steps taken before scoring"),
    Variable("replicated_point", "i4", (), "point that was scored twice, in ACE's second phase; -1 for none"),
    Variable("evaluation_seconds", "f4", (), "time to refine and score this design", "s"),
    Variable("selection_seconds", "f4", (), "its generation's time to select, perturb and prepare", "s"),
    Variable("scoring_seconds", "f4", (), "its generation's time scoring, mean over the ranks", "s"),
    Variable("waiting_seconds", "f4", (), "its generation's time idle or communicating, mean over the ranks", "s"),
    Variable("writing_seconds", "f4", (), "its generation's time to write the history", "s"),
    Variable("ranks", "i4", (), "number of ranks that scored its generation"),
)
# Rewritten in place as the run goes on. `finished` is last, and written last.
RESULT = (
    Variable("best_design", "f8", ("point", "factor"), "the recommendation, or the best so far", "design"),
    Variable("best_utility", "f8", (), "on fresh draws once finished, else its score in the search", "utility"),
    Variable("best_standard_error", "f8", (), "of best_utility, once finished", "utility"),
    Variable("best_evaluation", "i4", (), "evaluation that best_design came from"),
    Variable("finalist_evaluation", "i4", ("finalist",), "evaluation of each finalist; -1 for an empty place"),
    Variable("finalist_utility", "f8", ("finalist", "repeat"), "finalists rescored on fresh draws", "utility"),
    Variable("final_seconds", "f4", (), "time for the final rescoring", "s"),
    Variable("final_ranks", "i4", (), "number of ranks in the final rescoring"),
    Variable("summary", "S1", ("summary_byte",), "JSON: estimators, convergence, errors and notes"),
    Variable("finished", "i4", (), "1 once the run is complete"),
)


def described(meaning: str, unit: str) -> dict[str, str]:
    """A variable's attributes. Readers that follow the CF conventions take a unit with "since" for a calendar."""
    if "since" in unit.lower():
        return {"long_name": f"{meaning} ({unit})"}
    return {"long_name": meaning, "units": unit} if unit else {"long_name": meaning}


def packed(variables: tuple[Variable, ...], sizes: dict[str, int]) -> "np.dtype[Any]":
    """The variables as they lie in the file."""
    return np.dtype([(x.name, f">{x.kind}", tuple(sizes[name] for name in x.dimensions)) for x in variables])


def blank_result(sizes: dict[str, int]) -> Any:
    result = np.zeros((), packed(RESULT, sizes))
    for variable in RESULT:
        if variable.kind == "f8":
            result[variable.name] = np.nan
    result["best_evaluation"] = result["finalist_evaluation"] = -1
    result["summary"] = b" "
    return result
