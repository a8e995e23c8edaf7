"""The paper's tables and figures, from the histories that launch/reproduce.sh leaves in a folder."""

import argparse
import sys
from pathlib import Path

import netCDF4
import numpy as np

import insh_mpi
from insh_mpi import report
from insh_mpi.folders import OutputFolder

PUBLISHED = Path(__file__).parent / "published"
STUDIES = [*(f"death-{n}" for n in (1, 2, 3, 4, 6, 8)), "pk-15", *(f"logistic-{n}" for n in (6, 10, 24, 48))]
RUNS = {"paper": "paper preset", "ace": "our ACE", "default": "default search"}
FIGURES = [
    "utility",
    "populations",
    "coordinates*",
    "schedules",
    "cost",
    "finalists",
    "surface",
    "window*",
    "inference",
]


def table(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]]
    return "\n".join([f"## {title}", "", *lines, ""])


def gain_row(study: str, runs: dict[str, Path]) -> list[str]:
    digits = 5 if study.startswith("death") else 3
    cells = [study, f"{insh_mpi.evaluate(study, PUBLISHED / f'{study}.insh.csv').utility:.{digits}f}"]
    for kind in RUNS:
        if kind not in runs:
            in_paper = kind != "ace" or not study.startswith("death")
            cells.append("not run" if in_paper else "")
            continue
        result = insh_mpi.read_result(runs[kind])
        state = "" if result.finished else f", stopped at generation {result.generations}"
        gain = insh_mpi.evaluate(study, result).utility
        cells.append(f"{gain:.{digits}f} ({result.core_seconds:,.0f} s{state})")
    return cells


def rescored(path: Path) -> np.ndarray:
    """(finalist, repeat), by the paper's estimator."""
    with netCDF4.Dataset(path) as history:
        utilities = np.asarray(history["finalist_utility"][:])
    return utilities[~np.isnan(utilities).any(axis=1)]


def study_tables(study: str, runs: dict[str, Path]) -> list[str]:
    result = insh_mpi.read_result(runs["paper"])
    rows = [[str(number), *(f"{x:.4g}" for x in point)] for number, point in enumerate(result.design, 1)]
    tables = [table(f"{study}: the paper preset's design (Tables S1, S3, S6 to S9)", ["point", *result.factors], rows)]
    if result.finished:
        rows = [
            [str(rank), *(f"{x:.4f}" for x in (values.mean(), *np.quantile(values, [0.5, 0.1, 0.9])))]
            for rank, values in enumerate(rescored(runs["paper"]), 1)
        ]
        tables.append(table(f"{study}: its finalists (Table S4)", ["rank", "mean", "median", "10%", "90%"], rows))
    return tables


def nested_row(study: str, runs: dict[str, Path]) -> list[str]:
    cells = [study]
    for kind in RUNS:
        if kind in runs:
            values = [
                insh_mpi.evaluate(study, runs[kind], estimator="nested", repeats=1, seed=k).utility for k in range(20)
            ]
            cells.append("{:.2f} ({:.2f}, {:.2f})".format(np.mean(values), *np.quantile(values, [0.025, 0.975])))
        else:
            cells.append("not run")
    return cells


def draw(study: str, runs: dict[str, Path], folder: Path, quick: bool) -> list[str]:
    paper, others = runs["paper"], [path for kind, path in runs.items() if kind != "paper"]
    others.append(PUBLISHED / f"{study}.insh.csv")
    figures, text = report.convergence_figures(paper) | report.comparison_figures(paper, *others), []
    if study == "death-2":
        figures |= report.surface_figures(paper, levels=10 if quick else 100)
    if study == "pk-15":
        found = report.windows(paper, top=20)
        figures |= report.window_figures(paper, found)
        figures |= report.inference_figures(paper, *others, samples=1000 if quick else 100_000)
        text = [f"## pk-15: sampling windows (section 4.2.1)\n\n```\n{found}\n```\n"]
    report.save_figures(figures, folder / study)
    return text


def main(folder: Path, quick: bool) -> None:
    found = {
        study: {kind: path for kind in RUNS if (path := folder / f"{study}.{kind}.nc").exists()} for study in STUDIES
    }
    found = {study: runs for study, runs in found.items() if runs}
    if not found:
        sys.exit(f"{folder}: holds no STUDY.paper.nc. Run launch/reproduce.sh first.")
    output = OutputFolder(folder)
    output.check(["tables.md"])
    for study in found:
        if "paper" in found[study]:
            OutputFolder(folder / "figures" / study).check([f"{name}.png" for name in FIGURES])
    header = ["study", "paper's design", *RUNS.values()]
    parts = [table("True gain in nats (core-seconds)", header, [gain_row(*item) for item in found.items()])]
    rows = [nested_row(study, runs) for study, runs in found.items() if not study.startswith("death")]
    if rows:
        title = "Nested estimates at B = 20,000: mean, 2.5% and 97.5% (Table S10)"
        parts.append(table(title, ["study", *RUNS.values()], rows))
    for study, runs in found.items():
        if "paper" in runs:
            parts += study_tables(study, runs) + draw(study, runs, folder / "figures", quick)
    output.write({"tables.md": "\n".join(parts).encode()})
    print(f"{parts[0]}\nAll tables are in {folder / 'tables.md'}, and the figures in {folder / 'figures'}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--quick", action="store_true", help="a coarse surface and short chains")
    try:
        main(**vars(parser.parse_args()))
    except insh_mpi.InputError as error:
        sys.exit(f"error: {error}")
