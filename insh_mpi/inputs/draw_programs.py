"""Which rows of a program's output are draws. Each rule knows its program by what only that program writes."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import NoReturn

from ..errors import InputError
from .columns import Header, Row
from .records import as_number

FAILED = "failed"
RESAMPLES = "resamples"  # how often PsN's SIR drew a row
_STAN_COMMENT = re.compile(r"#\s*(stan_version_major|Adaptation terminated|method = sample\b)")
_STAN_METHOD = re.compile(r"#\s*method = (optimize|diagnose|log_prob|generate_quantities)\b")
_NONMEM_TITLE = re.compile(r"\s*TABLE NO\.\s*(\d+): ([^:]*)(?:.*(Problem=.*))?")
_PSN_CRASH = re.compile(r"""([^,;]*[,;]){3,8}"?run failed""")
_CENTRED = re.compile(r"Intercept(_\w+)?(\[\d+\]|\.\d+)?")
_FEWEST_RESAMPLED = 20


class Output:
    """A file of draws. `text` is its table alone, with every line in its place. `left_out` counts rows by cause."""

    def __init__(self, text: str, origin: str) -> None:
        self.origin = origin
        self.lines = text.split("\n")
        self.left_out = Counter[str]()
        self.notes = list[str]()
        others = {*_stan_comments(self), *_other_nonmem_tables(self), *_psn_crashes(self)}
        self.text = "\n".join("" if k in others else line for k, line in enumerate(self.lines)) if others else text

    def refuse(self, problem: str) -> NoReturn:
        raise InputError(f"{self.origin}: {problem}")


class Records:
    """The rows of its table, from which the rules remove what is no draw."""

    def __init__(self, output: Output, header: Header, rows: list[Row]) -> None:
        self.output = output
        self.header = header
        self.rows = rows

    def has(self, *names: str) -> bool:
        return all(name in self.header.cells for name in names)

    def column(self, name: str) -> list[str]:
        place = self.header.cells.index(name)
        return [cells[place] if place < len(cells) else "" for _, cells in self.rows]

    def numbers(self, name: str) -> list[float]:
        """NaN for any other text."""
        return [as_number(cell) for cell in self.column(name)]

    def used_cells(self) -> list[tuple[str, ...]]:
        return [tuple(cells[place] for place in self.header.columns.values()) for _, cells in self.rows]

    def drop(self, flags: Iterable[bool], cause: str) -> None:
        kept = [row for row, flag in zip(self.rows, flags, strict=True) if not flag]
        self.output.left_out[cause] += len(self.rows) - len(kept)
        self.rows = kept


def _stan_comments(output: Output) -> list[int]:
    comments = {k: line for k, line in enumerate(output.lines) if line.startswith("#")}
    method = next((found[1] for line in comments.values() if (found := _STAN_METHOD.match(line))), None)
    if method == "generate_quantities":
        output.notes.append(
            f"{output.origin} is from CmdStan's generate_quantities, which does not mark warm-up rows. "
            "If the fit saved its warm-up, check that they are not among these."
        )
    elif method:
        output.refuse(f"is from CmdStan's {method}, which makes no draws. Give the output of sample or laplace.")
    return list(comments) if method or any(map(_STAN_COMMENT.match, comments.values())) else []


def _other_nonmem_tables(output: Output) -> list[int]:
    """An .ext file has a table for each $ESTIMATION. Only the last Bayesian one is read, of each joined chain."""
    titles = {k: found for k, line in enumerate(output.lines) if (found := _NONMEM_TITLE.match(line))}
    if not titles:
        return []
    bayesian = {k: title for k, title in titles.items() if "Bayesian Analysis" in title[2]}
    if not bayesian:
        output.refuse(
            f"is from NONMEM's method '{titles[max(titles)][2]}', whose rows are not draws. Give the .ext file "
            "of METHOD=BAYES or NUTS, or the raw_results of PsN's bootstrap or sir."
        )
    if len({title[3] for title in bayesian.values()}) > 1:
        output.refuse("holds the Bayesian fits of several problems. Keep the table of one.")
    if "ITERATION" not in "".join(output.lines[max(bayesian) + 1 : max(bayesian) + 2]):
        output.refuse("has no column ITERATION, so it is not the file of NONMEM's draws. Give the .ext file.")
    last = bayesian[max(bayesian)]
    others = list(titles)
    for start, stop in zip(titles, [*others[1:], len(output.lines)], strict=True):
        if titles[start].groups() != last.groups():
            others += range(start + 1, stop)
    if len(others) > len(titles):
        output.notes.append(f"Of the tables in {output.origin}, only number {last[1]} ({last[2]}) is read.")
    return others


def _psn_crashes(output: Output) -> list[int]:
    crashes = [k for k, line in enumerate(output.lines) if "run failed" in line and _PSN_CRASH.match(line)]
    output.left_out[FAILED] += len(crashes)
    return crashes


def _stray_rows(records: Records) -> None:
    """The table's reader passes over titles and comments, among which rows may hide."""
    header = records.header
    above = list[int]()
    commented = list[int]()
    for number, line in enumerate(records.output.text.split("\n"), 1):
        is_comment = line.lstrip().startswith("#")
        if is_comment == (number > header.line) and number != header.line:
            cells = line.lstrip("# ").split(header.delimiter.strip() or None)
            count = sum(not math.isnan(as_number(cell)) for cell in cells)
            if 2 * count >= len(cells) > 0:
                (commented if is_comment else above).append(number)
    if len(above) > 1:
        records.output.refuse(f"has rows above the header in line {header.line}. Give it one header, at the top.")
    if skipped := above + commented:
        records.output.notes.append(
            f"{records.output.origin} has {len(skipped):,} lines like rows that are not read, from line {skipped[0]}. "
            "To use them, put them below the header, with no # in front."
        )


def _stan_warm_up(records: Records) -> None:
    """Stan marks the end of a saved warm-up with a comment, unless it did not adapt. Chains may be joined."""
    lines = records.output.lines
    header = lines[records.header.line - 1]
    starts = [number for number, line in enumerate(lines, 1) if line == header]
    ends = [number for number, line in enumerate(lines, 1) if re.match(r"#\s*Adaptation terminated", line)]
    if ends and "__" in header:
        spans = [(max(start for start in starts if start < end), end) for end in ends if end > starts[0]]
        if len({start for start, _ in spans}) == len(spans):  # else the later chains have lost their headers
            flags = [any(start < line < end for start, end in spans) for line, _ in records.rows]
            return records.drop(flags, "of warm-up")
    settings = dict(re.findall(r"^#\s*(\w+)\s*=\s*(\w+)", "\n".join(lines[: records.header.line]), re.MULTILINE))
    counts = [settings.get("num_warmup", "0"), settings.get("num_samples", "0"), settings.get("thin", "1")]
    saved = settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param"
    if saved and all(count.isdigit() for count in counts):
        warm_up, kept = (math.ceil(int(count) / max(int(counts[2]), 1)) for count in counts[:2])
        records.drop([k % max(warm_up + kept, 1) < warm_up for k in range(len(records.rows))], "of warm-up")


def _stan_methods(records: Records) -> None:
    if records.has("lp__", "stepsize__"):
        cells = set(records.header.cells)
        if any({f"p_{name}", f"g_{name}"} <= cells for name in cells):
            records.output.refuse("is Stan's diagnostic file, whose values are transformed. Give the output file.")
    if records.has("log_p__", "log_g__"):
        densities = zip(records.numbers("log_p__"), records.numbers("log_g__"), strict=True)
        flags = [pair == (0, 0) for pair in densities]
        if not all(flags):  # some versions fill in neither
            records.drop(flags, "with the mean of Stan's variational")
    # So few would pass for an exact list of values.
    if records.has("lp_approx__") and (count := len(set(records.column("lp_approx__")))) < _FEWEST_RESAMPLED:
        records.output.refuse(f"Pathfinder's resampling left only {count} different draws. Use method=sample.")


def _nonmem_iterations(records: Records) -> None:
    """Burn-in counts up to 0, and summaries such as standard errors are numbered from -1000000000 down."""
    if not records.has("ITERATION") or not any(x == "THETA1" or x.endswith("OBJ") for x in records.header.cells):
        return
    iterations = records.numbers("ITERATION")
    if len(set(iterations)) == 1:  # the final estimates of many runs, collected
        return
    if records.has("OBJ") or records.has("SAEMOBJ"):
        records.output.refuse("holds the steps of NONMEM's search, not draws. Give those of METHOD=BAYES or NUTS.")
    records.drop([iteration <= 0 for iteration in iterations], "of burn-in and summaries")


def _psn_runs(records: Records) -> None:
    success = next((cell for cell in records.header.cells if cell.lower() == "minimization_successful"), None)
    if success is None:
        return
    if records.has("parameter.type") or (records.has("method") and "cdd" in records.column("method")):
        records.output.refuse("is from PsN's llp or cdd, whose rows are not draws. Use its bootstrap or sir.")
    if records.has("model"):
        original = ("input", "0") if records.has("problem") else ("input",)
        records.drop([model in original for model in records.column("model")], "of the original fit")
    if records.has(RESAMPLES):
        records.drop(map(math.isnan, records.numbers(RESAMPLES)), FAILED)
    if records.has(RESAMPLES) or records.has("deltaofv"):  # each row was only evaluated, so none is marked a success
        return
    for name in ("hypothesis", "problem"):
        if records.has(name) and len(set(records.column(name))) > 1:
            records.output.refuse(f"holds the fits of several models. Keep the rows of one {name}.")
    records.drop([cell.lower() in ("0", "0.0", "false") for cell in records.column(success)], FAILED)


def _brms_intercepts(records: Records) -> None:
    used = [records.header.cells[place] for place in records.header.columns.values()]
    for parts in filter(None, map(_CENTRED.fullmatch, used)):
        true = f"b{parts[1] or ''}_Intercept"
        column = true + (parts[2] or "")
        if records.has(column) and column not in used and records.column(column) != records.column(parts[0]):
            records.output.refuse(
                f"brms' column {parts[0]} is the intercept for centred predictors. The one in its summary is {true}, "
                f"so give the argument that name. If your model does centre them, remove the column {column}."
            )


def _long_form(records: Records) -> None:
    """xarray and tidybayes give a draw one row for each element of a vector, and repeat the scalars beside it."""
    unused = [cell for place, cell in enumerate(records.header.cells) if place not in records.header.columns.values()]
    indices = [name for name in unused if name.lstrip(".") in ("chain", "draw")]
    if not any(name.endswith("draw") for name in indices):
        return
    draws = list(zip(*map(records.column, indices), strict=True))
    firsts = {draw: row for row, draw in reversed(list(enumerate(draws)))}
    if len(firsts) == len(draws):
        return
    if len(set(zip(draws, records.used_cells(), strict=True))) == len(firsts):
        return records.drop([firsts[draw] != row for row, draw in enumerate(draws)], "that repeat a chain's draw")
    for name in unused:
        column = records.column(name)
        elements = {cell for cell, draw in zip(column, draws, strict=True) if draw == draws[0]}
        if len(elements) > 1 and elements == set(column):
            records.output.refuse(
                f"is in long form: each draw has a row for each '{name}'. Give the file of to_netcdf, or one column "
                f"for each element. If '{name}' only tells runs of one model apart, remove that column."
            )


RULES = (_stray_rows, _stan_warm_up, _stan_methods, _nonmem_iterations, _psn_runs, _brms_intercepts, _long_form)
