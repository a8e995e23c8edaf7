"""When a model's failures are rare enough to cost only the draws at which they happen."""

import math

RARE_SHARE = 0.02  # the most that a study may lose
NATS_A_LOST_DRAW = 5  # failures lie in the prior's tails, which hold this much more of its entropy than their share
_TOLERATED_SHARE = 0.03  # in one score; higher, so that a study which was let start is not stopped by chance


def are_common(lost: int, tried: int, strictly: bool = False) -> bool:
    expected = tried * (RARE_SHARE if strictly else _TOLERATED_SHARE)
    return lost > expected + 3 * math.sqrt(expected) + 1 or 2 * lost > tried


def too_common(failure: Exception, lost: int, tried: int) -> Exception:
    """The failure of one draw, as an error that says how many more there were."""
    if lost == tried:
        return failure
    first, _, place = str(failure).partition("\n")
    return type(failure)(f"{first} {lost:,} of {tried:,} draws failed, and at most {RARE_SHARE:.0%} may.\n{place}")
