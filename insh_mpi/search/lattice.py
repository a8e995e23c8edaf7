"""Every allowed design whose values lie on a grid."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Flags, Floats
from ..design.factor import Factor
from ..design.layout import SUBJECTS
from ..design.schedule import Schedule
from ..design.space import Space

_BLOCK = 4096
_USUAL_LEVELS = 21
_MOST_SITES = 10**6  # that are listed, to count those on a mixture's simplex


def _levels(factor: Factor, levels: int) -> Floats:
    if factor.labels or (factor.discrete and not 0 < levels < len(factor.starts)):
        return factor.starts
    return np.unique(factor.snap(np.linspace(factor.lower, factor.upper, levels or _USUAL_LEVELS)))


class _Choices:
    """The ways to choose `count` points in some of a schedule's factors. The other factors have NaN."""

    def __init__(self, schedule: Schedule, levels: int, wanted: Flags, count: int) -> None:
        factors = list(zip(schedule.free_factors, wanted, strict=True))
        self.levels = [_levels(factor, levels) if used else np.full(1, np.nan) for factor, used in factors]
        self._count = count
        self._gapped = {k: factor for k, factor in enumerate(schedule.factors) if factor.gap and wanted[k]}
        self._mixture = schedule.mixture if schedule.mixture and wanted[schedule.mixture.columns[0]] else None
        sites = math.prod(map(len, self.levels))
        sites = len(self._sites()) if self._mixture and sites <= _MOST_SITES else sites
        self.size = math.comb(sites if self._gapped else sites + count - 1, count)

    def _sites(self) -> Floats:
        sites = np.array(list(itertools.product(*self.levels)))
        if self._mixture is None:
            return sites
        exact = self._mixture.holds(sites, 1e-9)
        columns = self._mixture.columns
        if exact.any():
            return sites[exact]
        sites[:, columns] = self._mixture.project(sites)[:, columns].round(12)
        return np.array(list({site.tobytes(): site for site in sites}.values()))

    def blocks(self) -> Iterator[Floats]:
        sites = self._sites()
        choose = itertools.combinations if self._gapped else itertools.combinations_with_replacement
        choices = choose(range(len(sites)), self._count)
        while block := list(itertools.islice(choices, _BLOCK)):
            free = sites[np.array(block)]
            for k, factor in self._gapped.items():
                free = free[factor.keeps_gap(np.sort(free[..., k]))]
            yield free


class Lattice:
    def __init__(self, space: Space, levels: int) -> None:
        """Up to `levels` values of each factor. With 0, a stepped factor keeps all of its own."""
        self._space = space
        own = space.one_arm
        self.levels = [_levels(factor, levels) for factor in (*space.factors[: -len(own.factors)], *own.free_factors)]
        self._pieces: list[tuple[slice, _Choices]] = []  # and the rows that each fills
        parts = [(unit.arm, unit.rows, unit.schedule, ~own.per_arm, unit.schedule.free_points) for unit in space.units]
        parts += [(arm, rows, own, own.per_arm, 1) for arm, rows in enumerate(space.arms)]
        for arm, rows, schedule, wanted, count in parts:
            if wanted.any() and not (arm and own.shared[wanted].all()):  # else the first arm's serve all
                self._pieces.append((rows, _Choices(schedule, levels, wanted, count)))
        self._sizes = self.levels[space.names.index(SUBJECTS)] if space.allocation else np.ones(1)
        self.size = math.prod(choices.size for _, choices in self._pieces) * len(self._sizes) ** (len(space.arms) - 1)

    def designs(self) -> Iterator[Floats]:
        """Each once, in blocks."""
        space = self._space
        for free in self._combinations() if space.has_ties else self._pieces[0][1].blocks():
            if len(free := free[np.array([space.permits(design) for design in free], dtype=bool)]):
                yield space.complete(free)

    def _combinations(self) -> Iterator[Floats]:
        space = self._space
        options = [[free for block in choices.blocks() for free in block] for _, choices in self._pieces]
        seen: set[bytes] = set()
        combinations = itertools.product(itertools.product(self._sizes, repeat=len(space.arms) - 1), *options)
        while block := list(itertools.islice(combinations, _BLOCK)):
            kept = []
            for sizes, *pieces in block:
                free = self._assembled(sizes, pieces)
                if free is not None and (key := space.complete(free).tobytes()) not in seen:
                    seen.add(key)
                    kept.append(free)
            yield np.array(kept).reshape(-1, space.free_points, len(space.factors))

    def _assembled(self, sizes: tuple[float, ...], pieces: list[Floats]) -> Floats | None:
        space = self._space
        free = np.full((space.free_points, len(space.factors)), np.nan)
        for (rows, _), piece in zip(self._pieces, pieces, strict=True):
            np.copyto(space.factor_values(free[rows]), piece, where=~np.isnan(piece))
        if space.allocation:
            if (rest := space.allocation.total - sum(sizes)) < 1:
                return None
            free = space.with_subjects(free, np.r_[sizes, rest][space.arm_of])
        free = np.where(np.isnan(free), space.tied(free), free)
        return None if space.broken_tie(space.complete(free)) else free
