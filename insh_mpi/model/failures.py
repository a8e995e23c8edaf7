"""A model's failures: their record, and when they are rare enough to cost only the draws at which they happen."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints

RARE_SHARE = 0.02  # the most that a study may lose
NATS_A_LOST_DRAW = 5  # failures lie in the prior's tails, which hold this much more of its entropy than their share
_TOLERATED_SHARE = 0.03  # in one score; higher, so that a study which was let start is not stopped by chance


@dataclass
class Failures:
    lost: float = 0.0  # of the prior's draws that were tried
    tried: float = 0.0
    count: float = 0.0  # of any draw, a posterior's too
    latest: Exception | None = None

    @property
    def example(self) -> str:
        return str(self.latest) if self.count else ""


_record: ContextVar[Failures] = ContextVar("failures")
_UNREAD = Failures()


def failures() -> Failures:
    return _record.get(_UNREAD)


@contextmanager
def recording() -> Iterator[Failures]:
    """The failures within, which count nowhere else. A model reports them here, as NumPy does to `errstate`."""
    outer = failures()
    record = Failures(latest=outer.latest)  # a kept result may show a failure that came earlier
    token = _record.set(record)
    try:
        yield record
    finally:
        outer.latest = record.latest
        _record.reset(token)


def report_failure(failure: Exception) -> None:
    failures().latest = failure
    failures().count += 1


def survivors(failed: Flags, weights: Floats | None = None) -> Ints | None:
    """Rows that replace each failed prior draw by another; None if none failed. Raises if many did."""
    lost = float(failed.sum() if weights is None else len(failed) * weights[failed].sum())
    record = failures()
    record.lost += lost
    record.tried += len(failed)
    if not failed.any():
        return None
    if are_common(round(lost), len(failed)) or failed.all():
        raise too_common(record.latest, round(lost), len(failed))
    rows = np.arange(len(failed))
    rows[failed] = np.resize(rows[~failed], failed.sum())
    return rows


def are_common(lost: int, tried: int, strictly: bool = False) -> bool:
    expected = tried * (RARE_SHARE if strictly else _TOLERATED_SHARE)
    return lost > expected + 3 * math.sqrt(expected) + 1 or 2 * lost > tried


def fails_at_many(share: Floats | float) -> Flags:
    """Of a live experiment's draws at one point. Twice what a study may lose, since they are few."""
    return np.asarray(share > 2 * RARE_SHARE)


def too_common(failure: Exception | None, lost: int, tried: int) -> Exception:
    """The failure of one draw, as an error that says how many more there were."""
    assert failure is not None
    if lost == tried:
        return failure
    first, _, place = str(failure).partition("\n")
    return type(failure)(f"{first} {lost:,} of {tried:,} draws failed, and at most {RARE_SHARE:.0%} may.\n{place}")
