"""The ways to name a study: in Python, by a built-in name, by its file, or by the history of a run."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from ..errors import InputError
from ..history.reader import History, is_history
from ..inputs.sources import Sources
from ..problem.fingerprint import changed_functions
from ..problem.problem import Problem
from ..problem.recipe import Recipe
from ..study.reading import read_problem
from .launcher import launcher_hidden

Tables = Mapping[str, Any]


class Study:
    """An experiment to design. The arguments are the tables of a study file, as dictionaries.

    A function may stand where the file names one, and a frozen scipy.stats distribution where it gives a prior.
    """

    def __init__(
        self,
        *,
        design: Tables,
        model: Tables | None = None,
        prior: Tables | None = None,
        utility: Tables | None = None,
        search: Tables | None = None,
        name: str = "study",
        random: Tables | None = None,
        covariates: Tables | None = None,
    ) -> None:
        given = {
            "model": model,
            "prior": prior,
            "random": random,
            "covariates": covariates,
            "design": design,
            "utility": utility,
            "search": search,
        }
        tables = {key: table for key, table in given.items() if table is not None}
        self._recipe = Recipe(name, name, tables, Sources(Path.cwd()))
        with launcher_hidden():
            build_study(self._recipe).model.first_solve()

    @classmethod
    def load(cls, study: str | Path) -> Self:
        """From a built-in name, a study file, or the history of a run. This runs the study's Python."""
        self = cls.__new__(cls)
        self._recipe = read_recipe(study)
        with launcher_hidden():
            model = build_study(self._recipe).model
            if self._recipe.seed is None:  # a history's model has been tried
                model.first_solve()
        return self

    def __repr__(self) -> str:
        return f"<Study {self._recipe.name}>"


def _study_folder(history: History) -> Path:
    """The history may have moved together with its study, or without it."""
    nearby = (history.path.resolve().parent / str(history.attributes.get("study_folder", "."))).resolve()
    original = Path(history.attributes.get("study_folder_absolute", nearby))
    models = [name for name in history.files if name.endswith(".py")] or list(history.files)
    for folder in (nearby, original):
        if any(os.path.exists(folder / name) for name in models):  # noqa: PTH110 (never raises)
            return folder
    return nearby


def _recipe_from_history(history: History) -> Recipe:
    tables = {key: value for key, value in history.settings.items() if key != "seed"}
    name = str(history.attributes["study"])
    text = str(history.attributes["study_text"])
    sources = Sources(None, history.files, _study_folder(history))
    seed = history.settings["seed"]
    return Recipe(name, str(history.path), tables, sources, text, seed, history.fingerprint, history.path)


def build_study(recipe: Recipe) -> Problem:
    """This runs the study's Python, also where a history holds it."""
    problem = read_problem(recipe)
    if not problem.model.is_costly:  # else it waits until the model has to be solved anyway
        check_rebuilt(problem)
    return problem


def check_rebuilt(problem: Problem) -> None:
    """A study from a history must give what it gave in the run."""
    recipe = problem.recipe
    if recipe.original is not None:
        check_rebuilt(read_problem(recipe.original))
    if recipe.fingerprint and (keys := changed_functions(problem, recipe.fingerprint, random_too=False)):
        raise InputError(
            f"{recipe.origin}: rebuilt from this file, {keys[0]} returns other values than in the run, because it uses "
            "something that the file does not hold. Pass the study itself (--study)."
        )


def read_recipe(study: Study | str | Path) -> Recipe:
    """From a Study, a built-in name, a study file or a history."""
    if isinstance(study, Study):
        return study._recipe
    if is_history(Path(study)):
        with History(study) as history:
            return _recipe_from_history(history)
    return Recipe.read(study)
