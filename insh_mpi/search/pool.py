"""A set of scored designs, and what a search hands back."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..errors import UnusableOutputError
from ..estimators.pilots import Pilots
from .batch import Scored


@dataclass(frozen=True)
class Pool:
    """Designs that scored, best first."""

    evaluations: Ints
    designs: Floats
    utility: Floats
    standard_error: Floats

    @staticmethod
    def of(scored: Scored) -> "Pool":
        """A failed design ends here, so it can never be selected."""
        pool = Pool(scored.evaluations, scored.designs, scored.utility, scored.standard_error)
        return pool[~np.isnan(scored.utility)].ranked()

    @staticmethod
    def founded(scored: Scored) -> "Pool":
        """For a batch that the search cannot go on without."""
        if not len(pool := Pool.of(scored)):
            raise UnusableOutputError(f"all {len(scored.utility)} designs of a generation failed. {scored.failure}")
        return pool

    @staticmethod
    def joined(pools: list["Pool"]) -> "Pool":
        return Pool(*map(np.concatenate, zip(*(vars(pool).values() for pool in pools), strict=True)))

    def __len__(self) -> int:
        return len(self.evaluations)

    def __getitem__(self, rows: slice | Ints | Flags | list[int]) -> "Pool":
        return Pool(self.evaluations[rows], self.designs[rows], self.utility[rows], self.standard_error[rows])

    def __or__(self, other: "Pool") -> "Pool":
        return Pool.joined([self, other[~np.isin(other.evaluations, self.evaluations)]]).ranked()

    def ranked(self) -> "Pool":
        return self[np.lexsort((self.evaluations, -self.utility))]

    def distinct(self, count: int) -> "Pool":
        """The best `count` different designs."""
        rows: dict[bytes, int] = {}
        for row, design in enumerate(self.designs):
            rows.setdefault(design.tobytes(), row)
            if len(rows) == count:
                break
        return self[np.array(list(rows.values()), dtype=int)]


@dataclass(frozen=True)
class Outcome:
    finalists: Pool
    survivors: Ints  # of the last batch, best first
    converged: bool | None = None  # None where the method has no test of its own
    notes: tuple[str, ...] = ()
    pilots: Pilots | None = None  # that hold for the best finalist
