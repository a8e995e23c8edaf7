"""Reading a history file, and laying out a new one.

Reading runs none of the study's code.
"""

import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Final, Self

import netCDF4
import numpy as np

from ..arrays import Floats, Ints, digits_to_resolve
from ..errors import InputError
from ..inputs.draw_arrays import is_netcdf
from .assessment import from_json
from .columns import Columns
from .result import Result
from .schema import FORMAT_NAME, FORMAT_VERSION, RECORD, RESULT, STAGES, TIMINGS, blank_result, described, packed

_FIRST_DESIGNS = 32
_CLASSIC: Final = "NETCDF3_64BIT_OFFSET"


def is_history(path: Path) -> bool:
    """By its first bytes, or its name where it has none."""
    return path.suffix == ".nc" or is_netcdf(path)


def empty_history(
    sizes: dict[str, int], columns: Columns, utility_unit: str, estimators: Sequence[str], attributes: Mapping[str, Any]
) -> bytes:
    """The bytes of a history with no evaluations."""
    texts: dict[str, tuple[tuple[str, ...], Any]] = {"factor": (("factor",), columns.characters(columns.names))}
    texts["factor_unit"] = ("factor",), columns.characters(columns.units)
    if columns.labels:  # `best_label` must lie just before the result, where the recorder finds it
        texts["level_label"] = ("factor", "level"), columns.level_labels()
        texts["best_label"] = ("point", "factor"), columns.characters([[""] * sizes["factor"]] * sizes["point"])

    def lay_out(record_offset: int) -> bytes:
        dataset = netCDF4.Dataset("new", "w", format=_CLASSIC, memory=1)
        dataset.setncatts({"format": FORMAT_NAME, "format_version": np.int32(FORMAT_VERSION), **attributes})
        dataset.setncatts({"layout_columns": np.int32(columns.layout), "record_offset": np.int32(record_offset)})
        levels = {"level": columns.most_levels} if columns.labels else {}
        for name, size in {"evaluation": None, **sizes, **levels, "label_byte": columns.label_bytes}.items():
            dataset.createDimension(name, size)
        if columns.arms:
            dataset.createVariable("arm", "i4", ("point",)).long_name = "arm of each point, from 1"
        for name, (dimensions, _) in texts.items():
            dataset.createVariable(name, "S1", (*dimensions, "label_byte")).setncattr("_Encoding", "utf-8")
        shared_unit = columns.units[0] if len(set(columns.units)) == 1 else ""
        for spec in (*RESULT, *RECORD):
            leading = ("evaluation",) if spec in RECORD else ()
            variable = dataset.createVariable(spec.name, spec.kind, (*leading, *spec.dimensions))
            unit = {"utility": utility_unit, "design": shared_unit}.get(spec.units, spec.units)
            variable.setncatts(described(spec.meaning, unit))
            if columns.arms and "point" in spec.dimensions:
                variable.coordinates = "arm"
        for name, meanings in (("stage", STAGES), ("estimator", estimators)):
            flags = {"flag_values": np.arange(len(meanings), dtype=np.int32), "flag_meanings": " ".join(meanings)}
            dataset[name].setncatts(flags)
        dataset["summary"].setncattr("_Encoding", "utf-8")
        dataset.set_auto_chartostring(False)
        if columns.arms:
            dataset["arm"][:] = columns.arms
        for name, (_, characters) in texts.items():
            dataset[name][:] = characters
        for spec in RESULT:
            dataset[spec.name][...] = result[spec.name]
        return bytes(dataset.close())

    result = blank_result(sizes)
    end = lay_out(0).rindex(result.tobytes()) + result.nbytes  # the library may pad what it returns
    return lay_out(end)[:end]


class History:
    """A snapshot: the generations that were complete when it was opened."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        if not self.path.is_file():
            raise InputError(f"{path}: is not a file. Check the path.")
        try:
            self._dataset = netCDF4.Dataset(self.path.resolve())  # resolved, so that no name is taken for a URL
        except PermissionError:
            raise InputError(f"{path}: cannot be read (permission denied).") from None
        except (OSError, UnicodeError):
            raise self._refusal("is not a netCDF file, or is cut short") from None
        try:
            self._read_header()
        except (KeyError, IndexError, ValueError, RuntimeError) as error:
            self._dataset.close()
            raise error if isinstance(error, InputError) else self._refusal("is damaged or cut short") from None

    def _refusal(self, problem: str) -> InputError:
        return InputError(f"{self.path}: {problem}. It was left untouched. Give a history written by insh run.")

    def _read_header(self) -> None:
        dataset = self._dataset
        dataset.set_auto_mask(False)
        self.attributes = {name: dataset.getncattr(name) for name in dataset.ncattrs()}
        if self.attributes.get("format") != FORMAT_NAME:
            raise self._refusal("is not an insh-mpi history, or is cut short")
        if (version := int(self.attributes["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                "It was left untouched. Upgrade insh-mpi."
            )
        self.sizes = {name: len(dimension) for name, dimension in dataset.dimensions.items()}
        self.count = self.sizes["evaluation"]
        self.record_offset = int(self.attributes["record_offset"])
        expected = self.count * packed(RECORD, self.sizes).itemsize + self.record_offset
        # The library would read zeros past the end. A copy made by another tool has a layout of its own.
        if dataset.data_model == _CLASSIC and (size := self.path.stat().st_size) < expected:
            raise self._refusal(f"is cut short ({size:,} of {expected:,} bytes), perhaps by an unfinished copy")
        self.factors = [str(name) for name in dataset["factor"][:]]
        self.units = [str(unit) for unit in dataset["factor_unit"][:]]
        levels = dataset["level_label"][:].tolist() if "level_label" in dataset.variables else []
        labels = {name: tuple(filter(None, row)) for name, row in zip(self.factors, levels, strict=False) if any(row)}
        self.columns = Columns(self.factors, self.units, labels, int(self.attributes.get("layout_columns", 0)))
        self.estimators: list[str] = dataset["estimator"].flag_meanings.split()
        self.settings: dict[str, Any] = json.loads(self.attributes["settings"])
        self.files: dict[str, str] = json.loads(self.attributes["study_files"])
        self.fingerprint: dict[str, Any] = json.loads(self.attributes.get("fingerprint", "{}"))
        self.finished = bool(dataset["finished"][...])
        self.summary: dict[str, Any] = json.loads(str(dataset["summary"][:])) if self.finished else {}
        self._variables: dict[str, Any] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._dataset.close()

    def __getitem__(self, name: str) -> Any:
        """A whole variable. For designs use `designs`, which need not hold them all."""
        if name not in self._variables:
            self._variables[name] = np.asarray(self._dataset[name][...])
        return self._variables[name]

    def designs(self, evaluations: slice | Ints) -> Floats:
        if isinstance(evaluations, slice):
            return self._dataset["design"][evaluations]
        return np.array([self._dataset["design"][int(index)] for index in evaluations])

    def generations(self) -> list[slice]:
        edges = np.r_[np.flatnonzero(np.diff(self["generation"], prepend=-1)), self.count].tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    def generation_costs(self) -> tuple[Floats, Ints]:
        """Each generation's seconds, and the number of ranks that spent them."""
        firsts = [generation.start for generation in self.generations()]
        return np.array([self[name][firsts] for name in TIMINGS], dtype=float).sum(axis=0), self["ranks"][firsts]

    def result(self, blank_allowed: bool = False) -> Result:
        """A blank result, of a run that has scored nothing yet, has NaN for its design and utility."""
        design = self["best_design"]
        utility = float(self["best_utility"])
        if not self.count or np.isnan(self["utility"]).all():
            if not blank_allowed:
                raise InputError(f"{self.path}: holds no scored design yet. Run the study again to continue it.")
        elif self["best_evaluation"] < 0:  # the first generation is committed, and its best not yet
            best = np.nanargmax(self["utility"], keepdims=True)
            design = self.designs(best)[0]
            utility = float(self["utility"][best[0]])
        seconds, ranks = self.generation_costs()
        return Result(
            design=design,
            factors=tuple(self.factors),
            units=tuple(self.units),
            utility=utility,
            standard_error=float(self["best_standard_error"]),
            goal=str(self.attributes["goal"]),
            study=str(self.attributes["study"]),
            method=str(self.attributes["method"]),
            seed=int(self.attributes["seed"]),
            finished=self.finished,
            converged=self.summary.get("converged"),
            evaluations=self.count,
            failed=int(np.isnan(self["utility"]).sum()),
            generations=len(seconds),
            seconds=float(seconds.sum() + self["final_seconds"]),
            core_seconds=float(seconds @ ranks + self["final_seconds"] * self["final_ranks"]),
            notes=tuple(self.summary.get("notes", ())),
            path=self.path,
            digits=tuple(self.summary.get("digits") or self._digits(design)),
            labels=self.columns.labels,
            layout_columns=self.columns.layout,
            **from_json(self.summary.get("worth", {})),
        )

    def _digits(self, design: Floats) -> list[int]:
        """For a run that recorded none: enough for a ten-thousandth of the spread of its first designs."""
        spreads = np.zeros(design.shape[1])
        if self.count:
            spreads = np.ptp(self.designs(slice(0, _FIRST_DESIGNS)), axis=(0, 1))
        return list(map(digits_to_resolve, np.abs(design).max(axis=0), 1e-4 * spreads))


def read_result(path: str | Path) -> Result:
    """The result in a history, finished or not. This runs none of the study's code."""
    with History(path) as history:
        return history.result()
