"""A study as a live experiment sees it: one observation of one subject at a time."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..design.arms import OWN_KEYS, read_arms
from ..design.layout import ARM_KEYS
from ..errors import InputError
from ..folders import is_same_file
from ..inputs.draw_arrays import holds_arrays
from ..inputs.earlier import is_data_key
from ..inputs.table import Table, fold
from ..model.family_table import family_names
from ..problem.problem import Problem
from ..problem.recipe import Recipe
from ..run.loading import Study, build_study, read_recipe
from ..study.combinations import LIVE, check_prepared
from ..study.features import declared_features

_WITHIN_ARMS = ("min_gap", "per", "shared")
_STAND_IN_KEYS = ("interpolate", "breaks", "trajectory")  # a vectorized function is called itself


def _without(table: Table, *keys: str) -> dict[str, Any]:
    return {key: value for key, value in table.values.items() if fold(key) not in keys}


def _arm_keys(recipe: Recipe) -> list[str]:
    return [key for key in ARM_KEYS if key in Table(recipe.tables, recipe.origin).table("design")]


def _design(table: Table, has_arms: bool, steps: int | None) -> dict[str, Any]:
    design = table.table("design")
    points = design.get("points", 1)
    if steps is not None and not isinstance(points, Mapping):
        points = steps
    kept = _without(design, "starts", "points", *ARM_KEYS) | {"points": points}
    if not has_arms:
        return kept
    if any(fold(key) not in OWN_KEYS for arm in read_arms(design) for key in arm.values):
        design.fail("arms", "states values, and a live experiment has no arms. Give them in design.factors.")
    if "event_counts" in family_names(table.table("model", {})):
        design.fail("", "has arms, and a live experiment follows one group. For a fresh group each time, use binomial.")
    factors = design.table("factors", {})
    free = {name: _without(factors.table(name), *_WITHIN_ARMS) for name in factors.values}
    return _without(Table(kept, table.origin), "factors") | ({"factors": free} if free else {})


def _prior(recipe: Recipe, prior: Table, log: Path) -> dict[str, Any]:
    """Without the log among its data, whose rows would count twice."""
    key = next((key for key in prior.values if is_data_key(prior, key)), None)
    if key is None or holds_arrays(prior.get(key)):
        return prior.values
    paths = {name: recipe.sources.home / name for name in recipe.sources.matching(prior.items(key), prior.where(key))}
    others = [name for name, path in paths.items() if not is_same_file(path, log) and path.resolve() != log.resolve()]
    return {name: value for name, value in prior.values.items() if name != key} | ({key: others} if others else {})


def _live_recipe(recipe: Recipe, log: Path | None, steps: int | None) -> Recipe:
    table = Table(recipe.tables, recipe.origin)
    changes = {"design": _design(table, bool(_arm_keys(recipe)), steps)}
    if "model" in table:
        changes["model"] = _without(table.table("model"), *_STAND_IN_KEYS)
    if log is not None and "prior" in table:
        changes["prior"] = _prior(recipe, table.table("prior"), log)
    return replace(recipe, tables=_without(table, *changes) | changes, fingerprint=None)


def live_problem(
    study: Study | str | Path, settings: Mapping[str, Any], log: Path | None = None, steps: int | None = None
) -> Problem:
    """Its designs have `steps` points, where those are given."""
    recipe = read_recipe(study).without_method().changed(None, settings)
    problem = build_study(_live_recipe(recipe, log, steps))
    features = declared_features(problem.table, problem.space, problem.prior, problem.goal, problem.request)
    for feature, refusal in LIVE.items():
        if feature in features:
            raise InputError(f"{recipe.origin}: {refusal}")
    check_prepared(problem)
    notes = [f"design.{key} is left out: each result is one observation of a new subject." for key in _arm_keys(recipe)]
    return replace(problem, notes=[*problem.notes, *notes[:1]])
