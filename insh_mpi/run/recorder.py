"""Writing a run's history: starting or resuming the file, and one append a generation."""

import json
import os
import platform
import struct
import time
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Ints
from ..assess.verdict import Verdict
from ..errors import InputError
from ..history.columns import Columns
from ..history.reader import History, empty_history
from ..history.records import RecordFile
from ..history.schema import (
    FORMAT_NAME,
    RECORD,
    RESULT,
    STAGES,
    SUMMARY_BYTES,
    SUMMARY_BYTES_A_COVARIANCE,
    SUMMARY_BYTES_A_PARAMETER,
    blank_result,
    packed,
)
from ..search.batch import Batch, Scored
from ..study.choice import estimator_names
from ..version import __version__
from .plan import Plan

_PACKAGES = ("numpy", "scipy", "numba", "netCDF4", "mpi4py")
_CLASSIC_MARK = b"CDF\x02"
_START_BYTES = 4096  # hold the dimensions and the first attribute


def _is_as_written(history: History) -> bool:
    """Another tool's edit moves the data."""
    record = packed(RECORD, history.sizes)
    last = np.arange(history.count)[-1:]
    with history.path.open("rb") as file:
        mark = file.read(len(_CLASSIC_MARK))
        file.seek(history.record_offset - 8)
        if mark != _CLASSIC_MARK or file.read(8) != b"    " + struct.pack(">i", history.finished):
            return False
        if not history.count:
            return True
        file.seek((history.count - 1) * record.itemsize, os.SEEK_CUR)
        stored = np.frombuffer(file.read(record.itemsize), record)["design"]
    return bool(stored.tolist() == history.designs(last).tolist())


def is_own_history(path: Path) -> bool:
    """One that no other tool has changed. It may be cut short, even to nothing."""
    try:
        with History(path) as history:
            return _is_as_written(history)
    except InputError:
        if not path.is_file() or not os.access(path, os.R_OK):
            return False
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    return not start or (start.startswith(_CLASSIC_MARK) and FORMAT_NAME.encode() in start)


class Recorder:
    def __init__(
        self, file: RecordFile, sizes: dict[str, int], record_offset: int, estimators: list[str], columns: Columns
    ) -> None:
        self._estimators = estimators
        self._columns = columns
        self._file = file
        self._sizes = sizes
        self._record_offset = record_offset
        self._record = packed(RECORD, sizes)
        result: Any = packed(RESULT, sizes)
        self._result_offset = record_offset - result.itemsize
        self._spent_offset = self._result_offset + result.fields["final_seconds"][1]
        self.path = file.path
        self.count = file.count

    @staticmethod
    def create(path: Path, plan: Plan, overwrite: bool) -> "Recorder":
        problem = plan.problem
        space = problem.space
        parameters = {*problem.prior.names, *problem.model.prior.names, *problem.model.reported_names}
        covariances = SUMMARY_BYTES_A_COVARIANCE * (len(problem.prior.names) + bool(problem.goal.quantity)) ** 2
        sizes = {
            "point": space.points,
            "factor": len(space.factors),
            "finalist": plan.settings.finalists,
            "repeat": plan.settings.final_repeats,
            "summary_byte": SUMMARY_BYTES + SUMMARY_BYTES_A_PARAMETER * len(parameters) + covariances,
        }
        versions = {"insh-mpi": __version__, "python": platform.python_version()}
        attributes = {
            "study": problem.name,
            "goal": problem.goal.name,
            "method": plan.label,
            "seed": np.int32(plan.seed),
            "settings": json.dumps(plan.resolved),
            "study_text": problem.recipe.text,
            "model_source": "\n".join(
                f"# {name}\n{text}" for name, text in plan.files.items() if not name.lower().endswith((".csv", ".nc"))
            ),
            "study_files": json.dumps(plan.files),
            "fingerprint": json.dumps(plan.fingerprint),
            "study_folder": os.path.relpath(problem.recipe.sources.home.resolve(), path.resolve().parent),
            "study_folder_absolute": str(problem.recipe.sources.home.resolve()),
            "effort_from_ranks": np.int32(plan.effort_from_ranks),
            "versions": json.dumps(versions | {name: metadata.version(name) for name in _PACKAGES}),
        }
        units = [factor.unit for factor in space.factors]
        columns = Columns(space.names, units, space.labels, space.layout_columns, space.arm_numbers(problem.probes[0]))
        start = empty_history(sizes, columns, problem.goal.unit, estimator_names(), attributes)
        return Recorder(RecordFile.create(path, start, overwrite), sizes, len(start), estimator_names(), columns)

    @staticmethod
    def resume(path: Path) -> "Recorder":
        file = RecordFile.open(path)
        with History(path) as history:
            recorder = Recorder(file, history.sizes, history.record_offset, history.estimators, history.columns)
            if history.finished or not _is_as_written(history):  # appending would ruin the file
                file.close()
                raise InputError(
                    f"{path}: was rewritten by another program, so it cannot be resumed. It was left untouched. "
                    "Choose another --out."
                )
        file.truncate(recorder._offset(recorder.count))  # drop what a killed run had not committed
        return recorder

    def _offset(self, evaluation: int) -> int:
        return self._record_offset + int(evaluation) * self._record.itemsize

    def read(self, first: int, count: int) -> Scored:
        rows = np.frombuffer(self._file.read(self._offset(first), count * self._record.itemsize), self._record)
        names = ("design", "utility", "standard_error", "effective_draws", "evaluation_seconds")
        designs, utility, error, effective, seconds = (rows[name].astype(float) for name in names)
        return Scored(first + np.arange(len(rows)), designs, utility, error, effective, seconds)

    def append(
        self, generation: int, batch: Batch, scored: Scored, survivors: Ints, seconds: tuple[float, ...], ranks: int
    ) -> None:
        started = time.perf_counter()
        rows = np.zeros(len(scored.utility), self._record)
        rows["design"] = scored.designs
        rows["utility"] = scored.utility
        rows["standard_error"] = scored.standard_error
        rows["effective_draws"] = scored.effective
        rows["generation"] = generation
        rows["parent"] = batch.parents
        rows["selected"] = np.isin(scored.evaluations, survivors)
        rows["stage"] = STAGES.index(batch.stage)
        rows["estimator"] = self._estimators.index(batch.scoring.method.name)
        rows["samples"] = batch.scoring.samples
        rows["inner_samples"] = batch.scoring.inner
        rows["refinement_steps"] = batch.steps
        rows["replicated_point"] = batch.replicated
        rows["evaluation_seconds"] = scored.seconds
        rows["selection_seconds"], rows["scoring_seconds"], rows["waiting_seconds"] = seconds
        rows["ranks"] = ranks
        self._file.write(self._offset(self.count), rows.tobytes(), sync=True)
        rows["writing_seconds"] = time.perf_counter() - started  # known only now, so written over the synced copy
        self._file.write(self._offset(self.count), rows.tobytes())
        self.count += len(rows)
        self._file.commit(self.count)
        self.spend(0.0, 0)
        if len(survivors):
            self._write_result(self._naming(survivors[0]))

    @property
    def spent(self) -> float:
        """Seconds of work since the last generation, in earlier attempts at this run."""
        return float(np.frombuffer(self._file.read(self._spent_offset, 4), ">f4")[0])

    def spend(self, seconds: float, ranks: int) -> None:
        """An unfinished run keeps them where a finished one has the time of its final rescoring."""
        self._file.write(self._spent_offset, struct.pack(">fi", seconds, ranks))

    def _naming(self, evaluation: int) -> Any:
        result = blank_result(self._sizes)
        best = self.read(evaluation, 1)
        result["best_design"] = best.designs[0]
        result["best_utility"] = best.utility[0]
        result["best_evaluation"] = evaluation
        return result

    def _write_result(self, result: Any, sync: bool = False) -> None:
        labels = self._columns.labels_of(result["best_design"]).tobytes() if self._columns.labels else b""
        labels += bytes(-len(labels) % 4)
        self._file.write(self._result_offset - len(labels), labels + result.tobytes(), sync)

    def finish(self, verdict: Verdict, summary: dict[str, Any], seconds: float, ranks: int) -> None:
        finalists = verdict.finalists
        result = self._naming(finalists.evaluations[verdict.winner])
        result["best_utility"] = verdict.estimate.utility
        result["best_standard_error"] = verdict.estimate.standard_error
        result["finalist_evaluation"][: len(finalists)] = finalists.evaluations
        result["finalist_utility"][: len(finalists)] = verdict.utilities
        result["final_seconds"] = seconds
        result["final_ranks"] = ranks
        room = self._sizes["summary_byte"]
        smaller: list[dict[str, Any]] = [summary["worth"] | {"covariance": None}, {}]
        for less in smaller:  # a file begun by an earlier release has less room
            if len(json.dumps(summary | {"notes": []})) > room - SUMMARY_BYTES // 4:
                summary = summary | {"worth": less}
        while len(text := json.dumps(summary)) > room - 4:
            summary = summary | {"notes": summary["notes"][:-1]}
        result["summary"] = np.frombuffer(text.ljust(room).encode(), "S1")
        self._write_result(result, sync=True)
        self._file.write(self._record_offset - 4, (1).to_bytes(4, "big"), sync=True)

    def close(self) -> None:
        self._file.close()
