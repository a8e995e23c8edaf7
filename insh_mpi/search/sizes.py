"""The sizes of the default search at effort 1, each with its reason."""

from typing import NamedTuple


class Count(NamedTuple):
    """A number that grows with the design's free coordinates."""

    base: int
    each: int = 0
    most: int = 1000

    def at(self, coordinates: int) -> int:
        return min(self.base + self.each * coordinates, self.most)


class StageSizes(NamedTuple):
    plain: Count  # offspring a generation that are scored as proposed
    refined: int  # and that take gradient steps first, which costs tens of scores
    patience: int | None  # generations without gain that end the stage; None for `slow_patience`
    fineness: int  # a gain counts if it is the difference that matters, divided by this


# By the stage's task, and whether its score can refine a design, by a gradient or by exchanges.
STAGES = {
    # Cheap scores allow many offspring. Without a gradient they creep, so that small gains must count.
    ("explore cheaply", True): StageSizes(Count(8, 2, 48), 4, 3, 10),
    ("explore cheaply", False): StageSizes(Count(8, 4, 96), 0, None, 100),
    # An accurate score is dear, so it goes to refined offspring where it can. Finer gains would be its own noise.
    ("explore", True): StageSizes(Count(0), 8, 2, 5),
    ("explore", False): StageSizes(Count(8, 4, 48), 0, None, 5),
    # Starts by exact exchanges all end near the best, and what offspring then gain is mostly noise.
    ("explore by exchanges", True): StageSizes(Count(0), 8, 2, 2),
    # Searches on a smaller score disagreed, or it was noisy, so many moves may fail before one gains.
    ("persist", True): StageSizes(Count(0), 8, 3, 5),
    ("persist", False): StageSizes(Count(8, 4, 48), 0, 8, 5),
    # After the cheap score, one fruitless generation confirms its choice.
    ("confirm", True): StageSizes(Count(0), 2, 1, 5),
    ("confirm", False): StageSizes(Count(8, 2, 24), 0, 1, 5),
    # After a noisy score, the best design is less well placed, and random moves need longer.
    ("settle", True): StageSizes(Count(0), 2, 1, 5),
    ("settle", False): StageSizes(Count(8, 2, 24), 0, 3, 5),
}
RANDOM_STARTS = Count(32, 2, 128)  # enough to land in several basins
SCANNED_COORDINATES = 2
SCAN = 64  # random designs, which leave no basin of so few coordinates untried
SURVIVORS = 8  # the best two, and six other niches
REFERENCE_DESIGNS = 6  # designs from good to bad on which the cheap and the accurate score must agree
AGREEMENT = 0.8  # their least rank correlation
NEAR_EXACT = 2.5  # small differences between the two scores, within which half the usual steps confirm a choice
DISCREPANCY = 40  # the most that the two scores of one design may differ, in small differences
EXACT = 10  # and the most by which they differ where posteriors are as good as normal


class Corroboration(NamedTuple):
    agreeing: int  # independent searches that end the stage by agreeing; two are the least that count as converged
    most: int  # that are tried


# By whether the score is cheap. Two searches can share a wide basin, so a third is asked for where it costs little.
CORROBORATION = {True: Corroboration(3, 8), False: Corroboration(2, 4)}
CLOSE = 2.5  # small differences within which two searches agree: 0.01 nats
TOO_MUCH_MISSED = 0.02  # of each posterior, for designs to be compared that closely
TOO_NOISY = 5  # small differences by which the survivors' scores change on fresh draws, for agreement to be luck
QUICK_DRAWS = 2  # of a score that has exchanges, up to which a whole start takes milliseconds
FIRST_QUICK_STARTS = 8
# The share of starts that must agree to end them, by whether all factors are discrete, which makes starts cheaper.
AGREEING_SHARE = {False: 0.5, True: 0.85}
SINGLE_MOVE_ROUNDS = 4
LARGE = 48  # coordinates, past which a few long refinements on the accurate score do better than many short ones
FEWEST_GENERATIONS = 3  # for another search to be worth beginning
LARGE_DISCRETE = 200  # coordinates, past which exchanges from one start take a good part of a second
LONG_EXCHANGES = 2  # such starts
CALLS_FOR_LEVELS = 200_000  # of a user's own utility, in one sweep of all starts that try every level
LONG_REFINEMENTS = 2  # of a large design by exchanges
LONG_SHARE = 3 / 4  # of a restart's steps, in each
RACE_STEPS = 48  # in the short refinements that choose their starts
LARGE_PATIENCE = 1  # after those
LARGE_OFFSPRING_SHARE = 1 / 2  # where exchanges began them
FEW_MODE_STARTS = 2  # starts for a posterior's other modes, past which a refinement takes seconds
HUGE = 512  # coordinates, past which it does too, and each has so small a derivative that noise can swamp it
WIDER_SCREEN = 32  # times the draws, where it is all that can improve a design
DEAR_SCREEN = 16  # coordinates, past which the cheap score is checked before more searches are spent on it


def slow_patience(coordinates: int) -> int:
    """A random move finds the one coordinate that can still gain less often in a large design."""
    return 3 + int(coordinates**0.6)


def refined_starts(coordinates: int) -> int:
    """In a small design every point matters, so its local optima differ most. Its starts are also the cheapest."""
    return min(max(coordinates, 8), 20) if coordinates <= LARGE else max(4, round(600 / coordinates))


def exchanged_starts(coordinates: int) -> int:
    """With a few yes-or-no answers, as few as one start in ten may end in the best arrangement."""
    if coordinates > LARGE:
        return max(2 * LONG_REFINEMENTS, round(12 * LARGE / coordinates))
    return max(6, refined_starts(coordinates) * (2 if coordinates <= LARGE // 2 else 1))


def quick_starts(coordinates: int, has_rule: bool) -> int:
    """A symmetrical design may be the best and yet end only one start in twenty. A rule makes starts dearer."""
    return min(24 if has_rule else 128, 6000 // coordinates)


def restart_length(coordinates: int, exchanged: bool) -> float:
    """In refinements. Unless exchanges do, noisy steps carry points between clusters, and a large design needs many."""
    lengths = max(coordinates / LARGE, 1)
    return min(lengths**1.5, 8) if exchanged else min(2 * lengths, 8)


def single_moves(points: int, exchanged: bool, screen_is_exact: bool) -> int:
    """Few where every point has been exchanged on a trusted cheap score, unless one point is much of the design."""
    return 16 if exchanged and (points > 6 or screen_is_exact) else min(32 + 16 * points, 160)


# For forecasts: the least and the most that large studies have taken. A refinement counts as the scores that it costs.
OPENING_SCORES = (500, 6000)
OPENING_SCORES_A_FACTOR = (50, 3000)
ACCURATE_SCORES = (15, 120)
