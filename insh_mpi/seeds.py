"""Random streams named by (seed, purpose, position), never by rank."""

from enum import IntEnum

import numpy as np

from .errors import InputError


class Purpose(IntEnum):
    """Streams of different purposes are independent. Renumbering would change every seeded result."""

    PROPOSE = 1
    SEARCH = 2
    REFINE = 3
    FINALISTS = 4
    ESTIMATE = 5
    CHECK = 6
    ANALYSIS = 7
    ASK = 8
    TELL = 9
    REHEARSE = 10


def stream(seed: int, purpose: Purpose, *position: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(purpose), *position)))


def purpose_of(rng: np.random.Generator) -> Purpose | None:
    key = getattr(rng.bit_generator.seed_seq, "spawn_key", ())
    return Purpose(key[0]) if key else None


def checked_seed(seed: int) -> int:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**31:
        raise InputError(f"the seed is {seed!r}. Give a whole number from 0 to {2**31 - 1}.")
    return int(seed)
