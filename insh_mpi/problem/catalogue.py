"""The built-in studies: ordinary study files that ship inside the package."""

import re
import shutil
from pathlib import Path

from ..errors import InputError, suggestion
from ..folders import writing_into


def built_in_studies() -> dict[str, Path]:
    paths = (Path(__file__).parents[1] / "studies").glob("*/*.toml")
    return {
        path.stem: path for path in sorted(paths, key=lambda x: (x.parent.name, int(re.sub(r"\D", "", x.stem) or 0)))
    }


def locate(study: str | Path) -> Path:
    """The file of a built-in name, a path, or a folder that holds study.toml."""
    known = built_in_studies()
    if isinstance(study, str) and study in known:
        return known[study]
    path = Path(study, "study.toml") if Path(study).is_dir() else Path(study)
    if path.suffix == ".py":
        raise InputError(f"{path}: is Python. Give the study's TOML file, or use the insh_mpi package from a script.")
    if not path.exists():
        hint = "Check the path." if path.suffix else suggestion(str(study), known)
        raise InputError(f"{path}: is neither a file nor a built-in study. {hint}")
    return path


def copy_built_in(name: str, folder: Path) -> Path:
    known = built_in_studies()
    if name not in known:
        raise InputError(f"'{name}' is not a built-in study. {suggestion(name, known)}")
    copies = {folder / "study.toml": known[name], folder / "model.py": known[name].with_name("model.py")}
    for target in copies:
        if target.exists() or target.is_symlink():
            raise InputError(f"{target}: already exists, and was left alone. Choose another folder.")
    with writing_into(folder):
        for target, source in copies.items():
            shutil.copyfile(source, target)
    return folder / "study.toml"
