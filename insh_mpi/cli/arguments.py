"""The command line."""

import argparse
import contextlib
import io
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..defaults import CONTRASTS, DEFAULT_SEED, EXPERIMENTS, METHODS, REPEATS
from ..version import __version__

_STUDY = "a built-in name (see: insh list), a study file, or the history of a run"
_DESIGN = "a design CSV or the history of a run"
_DEFAULT_STUDY = "death-4"


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"'{text}' is not KEY=VALUE, such as design.points=10")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        if re.match(r"\s*[\[{]", value):
            raise argparse.ArgumentTypeError(f"'{value}' is not a TOML list or table") from None
        return key.strip(), value.strip()


def _sizes(text: str) -> Sequence[int]:
    if ends := re.fullmatch(r"(\d+)(?::|-|\.\.)(\d+)(?::([1-9]\d*))?", text.strip()):
        return range(int(ends[1]), int(ends[2]) + 1, int(ends[3] or 1))
    if not re.fullmatch(r"\d+(,\s*\d+)*", text.strip()):
        raise argparse.ArgumentTypeError(f"'{text}' is neither a range such as 4:24 nor a list such as 4,8,16")
    return [int(size) for size in text.split(",")]


def _percentage(text: str) -> float:
    return float(text.removesuffix("%"))


def _share(text: str) -> float:
    return _percentage(text) / 100 if text.endswith("%") else float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="insh",
        description="Find the experiment that teaches the most. With no arguments, runs the study death-4.",
        epilog="Exit status: 0 done, 2 bad input, 1 failure, 75 stopped early and resumable.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"insh-mpi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    def add_settings(to: argparse.ArgumentParser) -> None:
        text = "change a study key, as in design.points=10; may be repeated"
        to.add_argument("--set", type=_setting, action="append", default=[], metavar="KEY=VALUE", help=text)

    def add_formats(to: argparse.ArgumentParser, *names: str) -> None:
        group = to.add_mutually_exclusive_group()
        for name in names:
            group.add_argument(f"--{name}", action="store_true", help=f"print {name.upper()}")

    def analysis(name: str, summary: str) -> argparse.ArgumentParser:
        sub = command(name, summary)
        sub.add_argument("run", type=Path, metavar="RUN.nc")
        sub.add_argument("--study", help="use this study instead of the one the history holds")
        sub.add_argument("--seed", type=int, default=DEFAULT_SEED, metavar="N")
        return sub

    run = command("run", "search for the best design, or resume an unfinished search")
    run.add_argument("study", metavar="STUDY", help=_STUDY)
    run.add_argument("--preset", metavar="NAME", help="'paper' for the method as published, or one of the study's own")
    run.add_argument("--method", choices=METHODS)
    run.add_argument("--seed", type=int, metavar="N", help=f"default {DEFAULT_SEED}")
    run.add_argument("--out", type=Path, metavar="RUN.nc", help="the history; by default named after the run")
    add_settings(run)
    run.add_argument("--walltime", metavar="H:MM:SS", help="stop within this time, ready to resume; also 90s, 5m, 2h")
    run.add_argument("--fill-ranks", action="store_true", help="choose search.effort for the ranks, unless it is set")
    run.add_argument("--overwrite", action="store_true", help="replace an existing history, but no other file")

    size = command("size", "search at several sizes, and name the smallest that meets a target")
    size.add_argument("study", metavar="STUDY", help=_STUDY)
    varied = size.add_mutually_exclusive_group()
    target = size.add_mutually_exclusive_group()
    for name in ("points", "subjects"):
        varied.add_argument(f"--{name}", type=_sizes, metavar="SIZES", help="a range such as 4:24, or a list: 4,8,16")
    target.add_argument("--rse", type=_percentage, metavar="PERCENT", help="the largest relative standard error")
    target.add_argument("--utility", type=float, metavar="VALUE", help="the least utility, such as a gain in nats")
    target.add_argument("--power", type=_share, metavar="SHARE", help="of utility.test, such as 0.8; it needs no sizes")
    text = "one that --rse is for; may be repeated (default: those of interest)"
    size.add_argument("--parameter", action="append", default=[], metavar="NAME", help=text)
    size.add_argument("--seed", type=int, metavar="N", help=f"default {DEFAULT_SEED}")
    size.add_argument("--out", type=Path, metavar="FOLDER", help="for the histories, the table and the figure")
    size.add_argument("--overwrite", action="store_true", help="replace existing histories")
    add_settings(size)
    add_formats(size, "json", "csv")

    evaluate = command("evaluate", "estimate the utility of given designs")
    evaluate.add_argument("study", metavar="STUDY", help=_STUDY)
    evaluate.add_argument("designs", nargs="+", metavar="DESIGN", help=_DESIGN)
    evaluate.add_argument("--estimator", help="auto (the default), or another value of utility.estimator")
    evaluate.add_argument("--samples", type=int, metavar="B", help="simulated datasets in each repeat")
    text = f"independent repeats (default {REPEATS})"
    evaluate.add_argument("--repeats", type=int, default=REPEATS, metavar="R", help=text)
    evaluate.add_argument("--seed", type=int, default=DEFAULT_SEED, metavar="N")
    add_settings(evaluate)
    add_formats(evaluate, "json")

    live = command("live", "choose each point after the last result, by prompts or by lines of JSON")
    live.add_argument("study", metavar="STUDY", help=_STUDY)
    text = "every result is kept here, and the experiment goes on from those in it"
    live.add_argument("--log", type=Path, required=True, metavar="LOG.csv", help=text)
    live.add_argument("--seed", type=int, default=DEFAULT_SEED, metavar="N")
    live.add_argument("--json", action="store_true", help="speak JSON at a terminal too")
    add_settings(live)

    rehearse = command("rehearse", "simulate whole live experiments, beside the best fixed design and random points")
    rehearse.add_argument("study", metavar="STUDY", help=_STUDY)
    rehearse.add_argument("--steps", type=int, required=True, metavar="N", help="the points of one experiment")
    rehearse.add_argument("--experiments", type=int, default=EXPERIMENTS, metavar="R", help=f"default {EXPERIMENTS}")
    text = f"draws of the prior behind sPCE, the papers' lower bound (default {CONTRASTS})"
    rehearse.add_argument("--spce-draws", type=int, default=CONTRASTS, metavar="L", help=text)
    rehearse.add_argument("--fixed", type=Path, metavar="DESIGN", help=f"in place of a search: {_DESIGN}")
    rehearse.add_argument("--seed", type=int, default=DEFAULT_SEED, metavar="N")
    rehearse.add_argument("--out", type=Path, metavar="FOLDER", help="for the figure and the fixed design")
    add_settings(rehearse)
    add_formats(rehearse, "json")

    show = command("show", "print the result in a history, finished or not")
    show.add_argument("run", type=Path, metavar="RUN.nc")
    add_formats(show, "json", "csv")

    windows = analysis("windows", "sampling windows around the recommended design")
    kind = windows.add_mutually_exclusive_group()
    text = "the widest windows that keep it (default 0.99)"
    kind.add_argument("--efficiency", type=float, metavar="SHARE", help=text)
    kind.add_argument("--top", type=int, metavar="K", help="the ranges of the best K designs, as in the paper")
    kind.add_argument("--within", type=float, metavar="SHARE", help="the ranges of all designs within it of the best")
    kind.add_argument("--given", type=Path, metavar="WINDOWS.csv", help="score your own: columns lower and upper")
    add_formats(windows, "json", "csv")

    compare = analysis("compare", "score runs and designs on the same fresh draws")
    compare.add_argument("others", nargs="+", metavar="OTHER", help=_DESIGN)
    add_formats(compare, "json", "csv")

    report = analysis("report", "write one HTML page, with its figures and tables")
    report.add_argument("others", nargs="*", metavar="OTHER", help=_DESIGN)
    report.add_argument("--out", type=Path, required=True, metavar="FOLDER")
    report.add_argument("--format", choices=("png", "pdf"), default="png", help="of the separate figures")

    command("list", "list the built-in studies")

    init = command("init", "copy a built-in study into a folder, to edit")
    init.add_argument("study", metavar="STUDY")
    init.add_argument("folder", type=Path, metavar="FOLDER")
    return parser


def parse(argv: Sequence[str], quiet: bool) -> argparse.Namespace:
    with contextlib.ExitStack() as stack:
        if quiet:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = _parser().parse_args(argv or ["run", _DEFAULT_STUDY])
    arguments.bare = not argv
    return arguments
