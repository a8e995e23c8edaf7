"""What the scripts in this folder share. Copy it along with them."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from insh_mpi import InputError, RunError
from insh_mpi.folders import OutputFolder
from insh_mpi.report import save_figures


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("run", type=Path, help="the history of a run")
    arguments.add_argument("--out", type=Path, default=Path("figures"), help="folder (default: figures)")
    arguments.add_argument("--format", choices=("png", "pdf"), default="png")
    return arguments


def write(make_figures: Callable[[], dict], options: argparse.Namespace, *names: str) -> None:
    """`names` are patterns for the figures, so that a file in their way shows before the work."""
    try:
        OutputFolder(options.out).check([f"{name}.{options.format}" for name in names])
        print(*save_figures(make_figures(), options.out, options.format), sep="\n")
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
