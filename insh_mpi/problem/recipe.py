"""The tables of a study, as written, with presets and settings laid over them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..design.layout import ARM_KEYS
from ..errors import InputError, suggestion
from ..inputs.earlier import is_data_key
from ..inputs.sources import Sources
from ..inputs.table import Table, fold, merged
from ..inputs.text import MAX_TYPED_BYTES, parse_toml, read_text
from .catalogue import locate

TABLES = ("description", "model", "prior", "design", "utility", "search", "presets", "random", "covariates")
METHOD_KEYS = ("estimator", "samples", "inner_samples")
_FUNCTION_KEYS = ("mean", "simulate", "quantity", "function", "reactions", "rates", "initial")
_PAPER_PRESET = {"search": {"strategy": "paper"}}


@dataclass(frozen=True)
class Recipe:
    """Everything from which a study is built."""

    name: str
    origin: str  # how messages refer to it
    tables: Mapping[str, Any]
    sources: Sources
    text: str = ""
    seed: int | None = None  # of the run it was taken from
    fingerprint: dict[str, Any] | None = None  # of that run's functions
    history: Path | None = None
    original: "Recipe | None" = None  # that run's own, where the fingerprint no longer applies to this one

    @staticmethod
    def read(study: str | Path) -> "Recipe":
        path = locate(study)
        text = read_text(path, MAX_TYPED_BYTES)
        origin = str(study) if str(study) == path.stem else str(path)
        name = (path.resolve().parent.name or "study") if path.stem == "study" else path.stem
        return Recipe(name, origin, parse_toml(text, origin), Sources(path.parent), text)

    @property
    def inputs(self) -> list[Path]:
        """The history that it came from, and the files that it has named so far."""
        named = [self.sources.home / name for name in self.sources.files]
        return [self.history, *named] if self.history else named

    def without_method(self) -> "Recipe":
        """A study taken from a history, freed of how that run searched and estimated. Any other is left as it is."""
        if self.seed is None:
            return self
        utility = {k: v for k, v in self.tables.get("utility", {}).items() if fold(k) not in METHOD_KEYS}
        return replace(self, tables={**self.tables, "search": {}, "utility": utility})

    def changed(self, preset: str | None = None, settings: Mapping[str, Any] | None = None) -> "Recipe":
        """With a preset, and then single settings, laid over the tables."""
        tables = self.tables
        if preset is not None:
            presets = Table(tables, self.origin).table("presets", {})
            if fold(preset) == "paper":
                tables = merged(tables, _PAPER_PRESET)
            elif preset not in presets:
                raise InputError(
                    f"{self.origin}: has no preset '{preset}'. {suggestion(preset, {'paper', *presets.values})}"
                )
            tables = merged(tables, presets.table(preset, {}).values)
        edited = set(settings or ()) - {"search.method"}
        origin = f"{self.origin} (with changed settings)" if edited else self.origin
        changed = replace(self, origin=origin, tables=merged(tables, settings or {}))
        if self.fingerprint and changed._signature() != self._signature():
            return replace(changed, fingerprint=None, original=self)
        return changed

    def _signature(self) -> list[Any]:
        """The functions and the names of their inputs. A fingerprint says nothing of others."""
        model, prior, design, utility = (Table(self.tables, self.origin).table(key, {}) for key in TABLES[1:5])
        functions = [table.get(key, "") for table in (model, utility) for key in _FUNCTION_KEYS]
        names = [name for name in prior.values if not is_data_key(prior, name)]
        for key in ("random", "covariates"):
            names += Table(self.tables, self.origin).table(key, {}).values
        return [
            *functions,
            *names,
            *(key for key in ARM_KEYS if key in design),
            isinstance(design.get("points", 0), Mapping),
            *design.table("factors", {}).values,
            *(key for arm in design.items("arms") if isinstance(arm, Mapping) for key in arm),
        ]
