"""Costly models on 2 ranks: the solves that a whole run takes, and its result beside one that needs no stand-in."""

import argparse
import runpy
import shutil
import tempfile
import tomllib
from pathlib import Path

from common import OUTSIDE, ROOT, hardware, insh, insh_json, print_header, print_row, verdict  # isort: skip

import costly_studies
import numpy as np
from scipy import special

STAT5 = OUTSIDE / "cases" / "stat5"


def run(study: Path, out: Path, *options: str) -> tuple[dict, int, float]:
    costly_studies.take_log()
    seconds = insh("run", study, "--out", out, "--overwrite", *options, ranks=2)[1]
    return insh_json("show", out), costly_studies.take_log()[0], seconds


def gain(study: object, design: Path, *options: object) -> float:
    return insh_json("evaluate", study, design, "--seed", 1000, *options)[0]["utility"]


def show(name: str, result: dict, solves: int, most: int, seconds: float, beside: str, met: bool) -> None:
    stated = f"{result['utility']:.4f} ± {result['standard_error']:.4f}"
    print_row(name, f"{solves:,} of {most:,}", seconds, stated, beside, verdict(met and solves <= most))
    for note in result["notes"]:
        print(f"    note: {note}")


def pk(folder: Path, _: argparse.Namespace) -> None:
    result, solves, seconds = run(folder / "pk.toml", out := folder / "pk.nc")
    true = gain("pk-15", out)
    met = true >= 4.515 and abs(result["utility"] - true) <= 0.02
    show("pk-15, one draw a call", result, solves, 3000, seconds, f"true gain {true:.4f}", met)


def infusion(folder: Path, _: argparse.Namespace) -> None:
    result, solves, seconds = run(folder / "infusion.toml", out := folder / "infusion.nc")
    run(closed := folder / "infusion-closed.toml", folder / "closed.nc")
    true, best = gain(closed, out), gain(closed, folder / "closed.nc")
    met = max(best - true, abs(result["utility"] - best)) <= 0.02
    show(
        "infusion by solve_ivp",
        result,
        solves,
        10_000,
        seconds,
        f"true gain {true:.4f}; closed form's run {best:.4f}",
        met,
    )


def nested_bounds(mean, study: Path, times: np.ndarray, draws: int) -> str:
    """A lower and an upper bound on the gain, by plain Monte Carlo on real solves (Foster and others 2020)."""
    tables, rng = tomllib.loads(study.read_text()), np.random.default_rng(0)
    sds, outer = np.reshape(tables["model"]["additive_sd"], (-1, 1)), 6000

    def solve() -> np.ndarray:
        values = {name: rng.lognormal(np.log(x["median"]), x["log_sd"]) for name, x in tables["prior"].items()}
        return (np.array(mean(time=times, **values)) / sds).ravel()

    means, inner = np.split(np.array([solve() for _ in range(outer + draws)]), [outer])
    noise = rng.standard_normal(means.shape)
    own, halves = -0.5 * (noise**2).sum(axis=1), 0.5 * (inner**2).sum(axis=1)
    blocks = np.split(means + noise, 100)
    totals = np.concatenate(
        [special.logsumexp(x @ inner.T - halves, axis=1) - 0.5 * (x**2).sum(axis=1) for x in blocks]
    )
    lower, upper = own - np.logaddexp(totals, own) + np.log(draws + 1), own - totals + np.log(draws)
    return f"{lower.mean():.3f} to {upper.mean():.3f} (± {upper.std() / outer**0.5:.3f}) by {draws:,} real solves"


def stat5(folder: Path, options: argparse.Namespace) -> None:
    if options.stat5_xml is None or not STAT5.exists():
        print_row("stat5", "skipped: it needs the outside files and --stat5-xml", "", "", "", "")
        return
    study = costly_studies.counted_copy(STAT5, folder)
    shutil.copyfile(options.stat5_xml, study / "model_Boehm_JProteomeRes2014.xml")
    result, solves, seconds = run(study, out := folder / "stat5.nc")
    rival = insh_json("compare", out, study / "design.csv")[1]
    mean = runpy.run_path(str(study / "model.py"))["stat5"]
    bounds = nested_bounds(mean, study / "study.toml", np.ravel(result["design"]), 200_000)
    beside = f"design.csv {rival['utility']:.3f} ({rival['difference']:+.3f}); true gain {bounds}"
    show("stat5", result, solves, 30_000, seconds, beside, seconds <= 60 and rival["difference"] <= 0)


def cascade(folder: Path, _: argparse.Namespace) -> None:
    result, solves, seconds = run(folder / "cascade.toml", out := folder / "cascade.nc")
    run(compiled := folder / "cascade-compiled.toml", folder / "compiled.nc")
    true, best = gain(compiled, out), gain(compiled, folder / "compiled.nc")
    met = max(best - true, abs(result["utility"] - best)) <= 0.1
    beside = f"true gain {true:.4f}; a run on a compiled solver, without a stand-in, {best:.4f}"
    show("stiff cascade", result, solves, 100_000, seconds, beside, met)


def sir(folder: Path, _: argparse.Namespace) -> None:
    study, direct = costly_studies.counted_copy(ROOT / "examples" / "sir", folder), ("--set", "model.trajectory=false")
    result, solves, seconds = run(study, folder / "sir.nc")
    before = run(study, folder / "direct.nc", *direct)[1]
    ours, theirs = (gain(study, folder / name, *direct, "--repeats", 64) for name in ("sir.nc", "direct.nc"))
    beside = f"on new simulations {ours:.4f}; a run without trajectory {theirs:.4f}, from {before:,}"
    show("SIR with trajectory", result, solves, 60_000, seconds, beside, ours >= theirs - 0.002)


PROBLEMS = {problem.__name__: problem for problem in (pk, stat5, infusion, cascade, sir)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--stat5-xml", type=Path, help="the SBML file of Boehm and others (2014)")
    options = parser.parse_args()
    print(hardware())
    print_header("study", "solves", "seconds", "stated gain", "beside", "verdict")
    with tempfile.TemporaryDirectory() as scratch:
        costly_studies.write_studies(Path(scratch))
        for name in options.problems:
            PROBLEMS[name](Path(scratch), options)
