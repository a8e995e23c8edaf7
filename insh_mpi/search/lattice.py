"""Every allowed design whose values lie on a grid."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Floats
from ..design.arms import SUBJECTS_COLUMN, Arms
from ..design.factor import Factor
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

    def __init__(self, space: Space, levels: int, wanted: list[bool], count: int) -> None:
        factors = list(zip(space.free_factors, wanted, strict=True))
        self.levels = [_levels(factor, levels) if used else np.full(1, np.nan) for factor, used in factors]
        self._space, self._count, self._distinct = space, count, any(x.gap and used for x, used in factors)
        self._mixture = space.mixture if space.mixture and wanted[space.mixture.columns[0]] else None
        sites = math.prod(map(len, self.levels))
        sites = len(self._sites()) if self._mixture and sites <= _MOST_SITES else sites
        self.size = math.comb(sites if self._distinct else sites + count - 1, count)

    def _sites(self) -> Floats:
        sites = np.array(list(itertools.product(*self.levels)))
        if self._mixture is None:
            return sites
        exact, columns = self._mixture.holds(sites, 1e-9), self._mixture.columns
        if exact.any():
            return sites[exact]
        sites[:, columns] = self._mixture.project(sites)[:, columns].round(12)
        return np.array(list({site.tobytes(): site for site in sites}.values()))

    def blocks(self) -> Iterator[Floats]:
        sites = self._sites()
        choose = itertools.combinations if self._distinct else itertools.combinations_with_replacement
        choices = choose(range(len(sites)), self._count)
        while block := list(itertools.islice(choices, _BLOCK)):
            free = sites[np.array(block)]
            for k, factor in enumerate(self._space.factors):
                if self._distinct and factor.gap:
                    free = free[factor.keeps_gap(np.sort(free[..., k]))]
            yield free


class Lattice:
    def __init__(self, space: Space, levels: int) -> None:
        """Up to `levels` values of each factor. With 0, a stepped factor keeps all of its own."""
        self._space, own = space, space.one_arm
        self.levels = [_levels(factor, levels) for factor in (*space.factors[: space.first], *own.free_factors)]
        arms = space.layout.arms if isinstance(space, Arms) else 1
        self._pieces: list[tuple[slice, _Choices]] = []  # and the rows that each fills
        for per_arm in (False, True):
            wanted = [factor.per_arm == per_arm for factor in own.factors]
            rows = space.parts if not per_arm else [(x, own) for x in _arm_rows(space.free_points, arms)]
            if all(factor.shared for factor in own.factors if factor.per_arm == per_arm):
                rows = rows[: len(rows) // arms]  # the first arm's serve all
            for part, schedule in rows if any(wanted) else ():
                self._pieces.append((part, _Choices(schedule, levels, wanted, 1 if per_arm else schedule.free_points)))
        self._arms, self._sizes = arms, self.levels[SUBJECTS_COLUMN] if space.total_subjects else np.ones(1)
        self.size = math.prod(choices.size for _, choices in self._pieces) * len(self._sizes) ** (arms - 1)

    def designs(self) -> Iterator[Floats]:
        """Each once, in blocks."""
        space = self._space
        for free in self._of_arms(space) if isinstance(space, Arms) else self._pieces[0][1].blocks():
            if len(free := free[np.array([space.permits(design) for design in free], dtype=bool)]):
                yield space.complete(free)

    def _of_arms(self, space: Arms) -> Iterator[Floats]:
        options = [[free for block in choices.blocks() for free in block] for _, choices in self._pieces]
        seen: set[bytes] = set()
        combinations = itertools.product(itertools.product(self._sizes, repeat=self._arms - 1), *options)
        while block := list(itertools.islice(combinations, _BLOCK)):
            kept = []
            for sizes, *pieces in block:
                free = self._assembled(space, sizes, pieces)
                if free is not None and (key := space.complete(free).tobytes()) not in seen:
                    seen.add(key)
                    kept.append(free)
            yield np.array(kept).reshape(-1, space.free_points, len(space.factors))

    def _assembled(self, space: Arms, sizes: tuple[float, ...], pieces: list[Floats]) -> Floats | None:
        free = np.full((space.free_points, len(space.factors)), np.nan)
        for (rows, _), piece in zip(self._pieces, pieces, strict=True):
            free[rows, space.first :] = np.where(np.isnan(piece), free[rows, space.first :], piece)
        arms = space.by_arm(free)
        arms[:] = np.where(np.isnan(arms), arms[0], arms)
        if space.total_subjects:
            if sum(sizes) >= space.total_subjects:
                return None
            arms[..., SUBJECTS_COLUMN] = np.r_[sizes, space.total_subjects - sum(sizes)][:, None]
        free[:, : space.first] = space.tied(free)[:, : space.first]
        return None if space.broken_tie(space.complete(free)) else free


def _arm_rows(points: int, arms: int) -> list[slice]:
    return [slice(arm * points // arms, (arm + 1) * points // arms) for arm in range(arms)]
