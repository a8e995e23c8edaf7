"""The set of allowed designs: a list of units, each of which is one arm's schedule for one response.

A design is (point, column). Its first columns are those of `layout.py`, so sorting its rows keeps each unit together.
Interchangeable arms stand in a fixed order too. A "free" part leaves out the points fixed in advance. A plain design
has one unit and no ties, and takes quick paths.
"""

import bisect
import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..errors import InputError
from ..inputs.functions import UserFunction
from .cells import Cells, Unit
from .factor import Factor, Factors
from .layout import ARM, ARM_COLUMN, MAX_SUBJECTS, SUBJECTS_COLUMN, Layout, runs_of
from .rule import PointRule, Rule
from .schedule import Schedule, broken_constraint, in_order
from .shares import Mixture

MAX_POINTS = 2000
_BISECTIONS = 6
_FEASIBLE_TRIES = 20_000
_TRIES_A_ROUND = 100
_GROWN_ROUNDS = 4
_GROWN_CHOICES = 20  # for each point
_TRIAL_POINTS = 256  # that show whether a rule judges each point on its own
_REDRAWS = 30  # after which a refused point copies another
_LEAST_WALKED = 1e-4  # share of the way
_WALKED_POINTS = 50


class Space(Factors):
    def __init__(
        self,
        layout: Layout,
        arms: Sequence[Sequence[Schedule]],
        rule: UserFunction | None = None,
        common: Schedule | None = None,
    ) -> None:
        """Each arm has a schedule for each response. The rule is bound to the columns' names.

        Where arms have factors of their own, those of `common` have the values of them all.
        """
        self.one_arm = common or arms[0][0]  # the factors as a model sees them
        super().__init__([*layout.columns(), *self.one_arm.factors])
        self.rule = Rule(rule, self) if rule else None
        self.mixture = Mixture(self.factors, self.one_arm.mixture.names) if self.one_arm.mixture else None
        self.responses = layout.responses
        self.total_subjects = layout.total
        self.allocation = layout.allocation
        self.budget = layout.budget
        self.has_own_size = layout.has_own_size
        self.open_points = layout.open_points
        self.arm_sizes = np.array(layout.sizes or [1], float)  # NaN where they are chosen
        self.has_arms = bool(layout.sizes)
        self.has_subjects = bool(layout.allocation or (self.arm_sizes > 1).any())  # more than one in an arm
        self.has_unequal_sizes = bool(np.ptp(self.arm_sizes) > 0)
        self.layout_columns = len(self.factors) - len(self.one_arm.factors)
        self.factor_columns = range(self.layout_columns, len(self.factors))  # those of the user's factors
        self.has_layout = self.layout_columns > 0
        self.has_ties = self.has_layout or bool(self.per_arm.any())  # whether some values must be equal
        self.is_listed = self.one_arm.is_listed
        self.has_window = np.array([k in self.factor_columns and not x.labels for k, x in enumerate(self.factors)])
        self.has_window &= not self.is_listed

        self.units: list[Unit] = []  # with their rows in a free part
        self.free_points = 0
        for arm, schedules in enumerate(arms):
            for response, schedule in enumerate(schedules):
                rows = slice(self.free_points, self.free_points + schedule.free_points)
                self.units.append(Unit(arm, response, rows, schedule))
                self.free_points = rows.stop
        self._schedules = arms
        # Whether some arm or point has values, or bounds, of its own.
        self.has_holds = common is not None or any(unit.schedule.bounds for unit in self.units)
        shared = np.array([schedules[0].shared for schedules in arms])
        self._sharing = np.pad(shared, ((0, 0), (self.layout_columns, 0)))
        self._cells = Cells(self.units, layout, self, self._sharing)
        self.points = len(self._cells.held)
        self.arms = self._cells.arms  # the rows of each, in a free part
        self.arm_of = self._cells.arm_of  # each free point
        self.coordinates = self._cells.chosen()  # the row and column, in a free part, of each value that is chosen
        if self.is_listed:
            self.coordinates = [(point, k) for point, k in self.coordinates if k <= self.layout_columns]

        keys = [[schedule.key for schedule in schedules] for schedules in arms]
        self.arm_kinds = [keys.index(key) for key in keys]  # equal for arms that can trade their points
        if layout.has_own_size:  # those of a list keep its order
            self.arm_kinds = list(range(len(arms)))
        self._shared_points = self.shared & ~self.per_arm
        self.shares_points = len(self.units) > 1 and bool(self._shared_points.any())
        for k in np.flatnonzero(self._shared_points):
            if len({tuple(x.points for x in arms[arm]) for arm in np.flatnonzero(self._sharing[:, k]).tolist()}) > 1:
                raise ValueError("only arms with the same schedules can share their points")

    # The parts of a design, which may have other arms and sizes than the study's.

    def factor_values(self, points: Floats) -> Floats:
        """A view of the user's factors."""
        return points[..., self.layout_columns :]

    def whose(self, points: Floats) -> Floats:
        """A view of what says which unit each point belongs to."""
        return points[..., : self.layout_columns]

    def arms_of(self, design: Floats) -> list[slice]:
        return runs_of(design[:, : int(self.has_arms)])

    def schedules_of(self, design: Floats) -> list[slice]:
        """The runs of rows within which gaps hold."""
        return runs_of(self.whose(design))

    def units_of(self, design: Floats) -> Iterator[Unit]:
        starts = [rows.start for rows in self.arms_of(design)]
        for rows in self.schedules_of(design):
            arm = bisect.bisect(starts, rows.start) - 1
            response = self.response_of(design[rows.start])
            yield Unit(arm, response, rows, self._schedules[arm % len(self.arms)][response])

    def columns_of(self, design: Floats) -> Iterator[tuple[slice, int, Factor]]:
        """The rows of each schedule, with each of the user's columns and the values that it may take there."""
        for unit in self.units_of(design):
            for k, factor in zip(self.factor_columns, unit.schedule.factors, strict=True):
                yield unit.rows, k, factor

    def box(self, design: Floats) -> tuple[Floats, Floats]:
        """The bounds of each value of a design, or of a free part."""
        lower = np.tile(self.lower, (len(design), 1))
        upper = np.tile(self.upper, (len(design), 1))
        for unit in self.units_of(design) if self.has_holds else ():
            unit.points(lower)[:], unit.points(upper)[:] = unit.schedule.box(unit.points(design))
        return lower, upper

    def cost_of(self, design: Floats) -> float | None:
        if self.budget is None:
            return None
        points = np.array([rows.stop - rows.start for rows in self.arms_of(design)], float)
        return float(self.arm_subjects(design) @ self.budget.prices(points))

    def arm_numbers(self, design: Floats) -> list[int]:
        """For each point; empty without arms."""
        return design[:, ARM_COLUMN].astype(int).tolist() if self.has_arms else []

    def response_of(self, point: Floats) -> int:
        return int(point[self.layout_columns - 1]) if self.responses else 0

    def subjects_of(self, points: Floats) -> Floats:
        """For each point."""
        return points[..., SUBJECTS_COLUMN] if self.has_arms else np.ones(points.shape[:-1])

    def with_subjects(self, points: Floats, subjects: Floats) -> Floats:
        """Given for each point."""
        points = points.copy()
        points[..., SUBJECTS_COLUMN] = subjects
        return points

    def arm_subjects(self, design: Floats) -> Floats:
        return self.subjects_of(design)[[rows.start for rows in self.arms_of(design)]]

    def subjects_in(self, design: Floats) -> int:
        return int(self.arm_subjects(design).sum()) if self.has_arms else 1

    def calls(self, design: Floats) -> list[tuple[Ints | slice, Floats]]:
        """For each call of the model: the rows of the design, and those points as `one_arm` has them."""
        if not self.has_ties:
            return [(slice(None), design)]
        settings = self.per_arm.copy()
        settings[ARM_COLUMN] |= self.has_arms
        points = self.factor_values(design)
        orders = [run.start + np.lexsort(points[run].T[::-1]) for run in runs_of(design[:, settings])]
        return [(rows, points[rows]) for rows in orders]

    def counts(self, design: Floats, responses: int) -> Floats | None:
        """(response, point): how many subjects give each observation. None where that is always one."""
        if not self.has_layout:
            return None
        counts = np.tile(self.subjects_of(design), (responses, 1))
        if self.responses:
            counts *= design[:, self.layout_columns - 1] == np.arange(responses)[:, None]
        return counts

    def has_own_shape(self, design: Floats) -> bool:
        if len(design) != self.points or len(self.arms_of(design)) != len(self.arms):
            return False
        if self.allocation and not self.allocation.spends(self.arm_subjects(design)):
            return False
        return bool(((self.whose(design) == self._cells.whose) | np.isnan(self._cells.whose)).all())

    def size_of(self, design: Floats) -> str:
        text = f"{len(design)} points"
        if self.has_arms:
            arms = len(self.arms_of(design))
            subjects = self.subjects_in(design)
            text += f" in {arms} arm{'s' * (arms > 1)} with {subjects:,} subject{'s' * (subjects > 1)}"
        return text

    def unit_name(self, point: Floats) -> str:
        """Such as "arm 1 (n = 20), effect". Empty where a design has no layout."""
        parts = [f"arm {point[ARM_COLUMN]:.0f} (n = {point[SUBJECTS_COLUMN]:,.0f})"] if self.has_arms else []
        if self.responses:
            parts.append(self.responses[self.response_of(point)])
        return ", ".join(parts)

    # Free parts, and the whole designs that they make.

    def snapped(self, points: Floats) -> Floats:
        """The nearest allowed points, each on its own."""
        return np.concatenate([self.whose(points), self.one_arm.snapped(self.factor_values(points))], axis=-1)

    def tied(self, free: Floats, before: Floats | None = None) -> Floats:
        """Values that must be equal take that of the one that changed most since `before`, or else of the first."""
        if not self.has_ties:
            return free
        result = self._cells.tied(free, before)
        if self.allocation:
            return self._split(result, self.subjects_of(free)[..., [rows.start for rows in self.arms]])
        return result

    def _split(self, free: Floats, wanted: Floats, ease: Floats | float = 1.0) -> Floats:
        """With the allowed split of the subjects that is nearest to the one wanted."""
        assert self.allocation is not None
        return self.with_subjects(free, self.allocation.nearest(wanted, ease)[..., self.arm_of])

    def free_gradient(self, gradient: Floats, rows: Ints) -> Floats:
        """From that of a whole design, in which the free points have these rows."""
        return self._cells.joint_gradient(gradient, rows) if self.has_ties else gradient[rows]

    def values_for(self, free: Floats, point: int, k: int) -> Factor:
        """Those that one coordinate can take, given the others."""
        if k < self.layout_columns:
            return self.factors[k]
        unit = next(unit for unit in self.units if point < unit.rows.stop)
        return unit.schedule.values_for(unit.points(free), point - unit.rows.start, k - self.layout_columns)

    def with_value(self, free: Floats, point: int, k: int, value: float) -> Floats:
        if k < self.layout_columns:  # the other arms make room, each in proportion to its size
            is_own = np.arange(len(self.arms)) == self.arm_of[point]
            sizes = self.arm_subjects(free)
            return self._split(free, np.where(is_own, value, sizes), np.where(is_own, 1e-9, np.maximum(sizes, 1)))
        moved = self.moved(free, [point], k, value)
        if self.is_listed:
            return self.project(moved[None])[0]
        return self._cells.tied(moved, free) if self.has_ties else moved

    def moved(self, design: Floats, rows: Sequence[int], k: int, value: float) -> Floats:
        """With this value of a factor at these points, whatever the ties and gaps."""
        design = design.copy()
        points = self.factor_values(design)
        for row in rows:
            points[row] = self.one_arm.with_value(points[row], k - self.layout_columns, value)
        return design

    def project(self, free: Floats, weights: Floats | None = None) -> Floats:
        """The nearest free parts, (design, point, column), that meet every constraint but the user's function."""
        if not self.has_ties:
            return self.one_arm.project(free, weights)
        free = self.tied(free)
        for unit in self.units:
            own_weights = None if weights is None else unit.points(weights)
            unit.points(free)[:] = unit.schedule.project(unit.points(free), own_weights)
        return self._cells.tied(free)

    def scatter(self, count: int, rng: np.random.Generator) -> Floats:
        """Uniform free parts, which the user's function may still refuse."""
        if not self.has_ties:
            return self.one_arm.scatter(count, rng)
        free: Floats = np.zeros((count, self.free_points, len(self.factors)))
        for unit in self.units:
            unit.points(free)[:] = unit.schedule.scatter(count, rng)
        if self.allocation:
            free = self._split(free, self.allocation.subjects * rng.dirichlet(np.full(len(self.arms), 3.0), count))
        return self.project(free)

    def with_fixed(self, free: Floats) -> Floats:
        """The free points, then the fixed ones."""
        return self._cells.with_fixed(free)

    def complete(self, free: Floats) -> Floats:
        """Whole designs from free parts."""
        designs = in_order(self.with_fixed(free))
        if len(self.arms) > 1:
            for index in np.ndindex(designs.shape[:-2]):
                designs[index] = self._in_arm_order(designs[index])
        return designs

    def _in_arm_order(self, design: Floats) -> Floats:
        """Arms of one kind go by the study's own order of sizes, then by their settings, points and sizes."""
        arms = [design[rows].copy() for rows in self.arms_of(design)]
        kinds: list[Any] = [self.arm_kinds[arm % len(self.arms)] for arm in range(len(arms))]
        places = kinds
        if len(arms) == len(self.arms) and self.has_unequal_sizes:
            given = list(zip(kinds, self.arm_subjects(design), strict=True))
            wanted = list(zip(kinds, self.arm_sizes, strict=True))
            if sorted(given) == sorted(wanted):
                kinds = given
                places = wanted

        def key(number: int) -> tuple[Any, ...]:
            arm = arms[number]
            points = arm[:, SUBJECTS_COLUMN + 1 :].tolist()
            return kinds[number], arm[0, self.per_arm].tolist(), points, arm[0, SUBJECTS_COLUMN]

        numbers = range(len(arms))
        for number, place in zip(sorted(numbers, key=key), sorted(numbers, key=places.__getitem__), strict=True):
            arms[number][:, ARM_COLUMN] = place + 1
        return np.concatenate(sorted(arms, key=lambda arm: arm[0, ARM_COLUMN]))

    def free_mask(self, designs: Floats) -> Flags:
        if not self.has_ties:
            return self.one_arm.free_mask(designs)
        if self.points == self.free_points or not designs.size:
            return np.ones(designs.shape[:-1], dtype=bool)
        units = self.units_of(designs.reshape(-1, *designs.shape[-2:])[0])
        return np.concatenate([unit.schedule.free_mask(unit.points(designs)) for unit in units], axis=-1)

    def free(self, designs: Floats) -> Floats:
        """Points that share a value between the arms come to the same place in each."""
        free = designs[self.free_mask(designs)].reshape(*designs.shape[:-2], self.free_points, len(self.factors))
        if self.has_ties and self._shared_points.any():
            for unit in self.units:
                points = free[..., unit.rows, :]
                order = np.lexsort(np.moveaxis(points[..., self._shared_points], -1, 0)[::-1])
                points[:] = np.take_along_axis(points, order[..., None], -2)
        return free

    # The user's rule.

    def permits(self, free: Floats) -> bool:
        """What the user's function says of one free part."""
        if self.rule is None:
            return True
        if self.has_arms and ARM in self.rule.used_names:
            return self.rule_holds(self.complete(free))
        return self.rule_holds(in_order(self.with_fixed(free)))  # the order of the arms is nothing to it

    def rule_holds(self, design: Floats) -> bool:
        """A rule that takes none of the layout's columns is asked about one arm at a time."""
        if self.rule is None:
            return True
        parts = [design]
        if self.has_arms and self.rule.used_names.isdisjoint(self.names[: self.layout_columns]):
            parts = [design[rows] for rows in self.arms_of(design)]
        return all(map(self.rule.holds, parts))

    def allows(self, design: Floats) -> bool:
        """Whether a whole design of allowed values, its rows in any order, keeps the gaps, bounds and rule."""
        design = in_order(design)
        for unit in self.units_of(design):
            if not unit.schedule.keeps_gaps(unit.points(design)) or unit.schedule.outside_bounds(unit.points(design)):
                return False
        return self.rule_holds(design)

    def towards(self, start: Floats, goal: Floats, bisections: int = _BISECTIONS) -> Floats:
        """The furthest permitted step from one permitted free part towards a projected one."""
        if self.permits(goal):
            return goal
        reached = start
        near = 0.0
        far = 1.0
        for _ in range(bisections):
            share = (near + far) / 2
            trial = self.project((start + share * (goal - start))[None])[0]
            if self.permits(trial):
                reached = trial
                near = share
            else:
                far = share
        return reached

    def repair(self, parents: Floats, proposals: Floats) -> Floats:
        """Allowed designs from proposed free parts, each falling back towards its parent's."""
        free = self.project(self.tied(proposals, parents))
        if self.rule is not None:
            free = np.array([self.towards(parent, child) for parent, child in zip(parents, free, strict=True)])
        return self.complete(free)

    @cached_property
    def point_rule(self) -> PointRule | None:
        """The rule, where it judges each point on its own."""
        if self.rule is None or not self.rule.used_names.isdisjoint(self.names[: self.layout_columns]):
            return None
        free = self._varied(2 + _TRIAL_POINTS // self.free_points, np.random.default_rng(0))
        if self._foothold is not None:
            free[0] = self._foothold
        return self.rule.for_points(free)

    def knowing(self, starts: Floats) -> "Space":
        """The same, for which any of the user's starts is the permitted design that others are found from."""
        space = copy.copy(self)
        if len(starts):
            vars(space)["_foothold"] = self.free(starts[0])
            vars(space).pop("point_rule", None)
        return space

    # Random designs.

    def random(self, count: int, rng: np.random.Generator) -> Floats:
        """Designs from uniform ones. They are allowed, unless `require_permitted` would refuse the study."""
        return self._permitted(self.scatter(count, rng), rng)

    def near(self, free: Floats, rng: np.random.Generator) -> Floats:
        """The same, from these free parts."""
        return self._permitted(self.project(free), rng)

    def require_permitted(self) -> None:
        """A search needs an allowed design to begin with. Scoring a given design does not."""
        if self.rule and self._foothold is None:
            raise InputError(
                f"{self.rule.where} refused all {_FEASIBLE_TRIES:,} designs tried. Loosen it, or give one that passes "
                "in design.starts. For shares that sum to 1, use design.mixture; for one value at all points, "
                'per = "arm".'
            )

    def _varied(self, count: int, rng: np.random.Generator) -> Floats:
        """Free parts, half of whose points have some extreme values."""
        free = self.scatter(count, rng)
        is_plain = rng.random((count, self.free_points, 1)) < 0.5
        return self.project(np.where(is_plain, free, self.at_extremes(free, rng)))

    def _permitted(self, free: Floats, rng: np.random.Generator) -> Floats:
        """Refused points are redrawn. A design that is still refused comes from a walk that the rule permits."""
        if self.point_rule:
            free = self._redrawn(free, self.point_rule, rng)
        walker = None
        for index in range(len(free)):
            if not self.permits(free[index]):
                if walker is None:
                    walker = self._foothold
                if walker is None:
                    break
                free[index] = walker = self._walk(walker, rng)
        return self.complete(free)

    def _redrawn(self, free: Floats, rule: PointRule, rng: np.random.Generator) -> Floats:
        refused = ~rule.passes(free)
        for _ in range(_REDRAWS):
            if not refused.any():
                break
            free[refused] = self._varied(len(free), rng)[refused]
            refused[refused] = ~rule.passes(free[refused])
        if not refused.all():
            free[refused] = rng.choice(free[~refused], refused.sum())
        return self.project(free)

    def _walk(self, free: Floats, rng: np.random.Generator) -> Floats:
        """Each point in turn goes to a random place, or else part of the way, if it may."""
        target = self._varied(1, rng)[0]
        for point in rng.permutation(self.free_points)[:_WALKED_POINTS]:
            for share in (1, _LEAST_WALKED ** rng.random()):
                trial = free.copy()
                trial[point] += share * (target[point] - trial[point])
                trial = self.project(self.tied(trial, free)[None])[0]
                if self.permits(trial):
                    free = trial
                    break
        return free

    @cached_property
    def _foothold(self) -> Floats | None:
        """One permitted free part."""
        return next(filter(self.permits, self._guesses(np.random.default_rng(0))), None)

    def _guesses(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Huddled designs meet budgets and rules on single points. Those grown point by point meet rules on pairs."""
        assert self.rule is not None
        shape = (_TRIES_A_ROUND, 1, len(self.factors))
        for attempt in range(_FEASIBLE_TRIES // _TRIES_A_ROUND):
            centres = self.lower + self.ranges * rng.random(shape)
            spread = rng.choice([0.0, 0.1, 0.5, 1.0], shape)
            if attempt % 4 == 3:
                centres = self.at_extremes(centres, rng)
                spread[:] = 0
            yield from self.project(centres + spread * (self.scatter(_TRIES_A_ROUND, rng) - centres))
            if attempt < _GROWN_ROUNDS:
                grown = self.rule.grown(np.concatenate(self._varied(_GROWN_CHOICES, rng)), self.free_points)
                if len(grown) == self.free_points:
                    yield from self.project(grown[None])

    # Designs that users give.

    def broken_tie(self, design: Floats) -> str | None:
        """For a design in order."""
        arms = [design[rows] for rows in self.arms_of(design)]
        for k in np.flatnonzero(self.per_arm):
            if any(np.ptp(arm[:, k]) > self.factors[k].slack for arm in arms):
                return f'{self.names[k]} has per = "arm", but takes several values in one arm'
        shared = np.flatnonzero(self.shared)
        for columns in [*shared[:, None], shared] if len(shared) else ():  # each alone, then their combinations
            sharing = [arm for n, arm in enumerate(arms) if self._sharing[n % len(self.arms), columns].all()]
            if self.per_arm[columns].all():
                values = [arm[:1, columns] for arm in sharing]
            else:
                compared = np.r_[SUBJECTS_COLUMN + 1 : self.layout_columns, columns]
                values = [in_order(arm[:, compared]) for arm in sharing]
            if any(x.shape != values[0].shape or not np.allclose(x, values[0], rtol=1e-9, atol=0) for x in values):
                return f"{', '.join(self.names[k] for k in columns)} has shared = true, but differs between the arms"
        return None

    def checked(self, design: Floats, origin: str) -> Floats:
        """A design with any points, arms and subjects, in order, or an error that names the constraint it breaks."""
        if not 1 <= len(design) <= MAX_POINTS:
            raise InputError(f"{origin}: has {len(design)} points. Give 1 to {MAX_POINTS}.")
        design = in_order(design) if self.has_ties else design.copy()
        least = int(min(self.allocation.lower.min(), 1)) if self.allocation and self.subjects_in(design) else 1
        for rows in self.arms_of(design):
            sizes = self.subjects_of(design[rows])
            if np.ptp(sizes) or not sizes[0].is_integer() or not least <= sizes[0] <= MAX_SUBJECTS:
                raise InputError(
                    f"{origin}: arm {design[rows.start, ARM_COLUMN]:g} needs one whole number of subjects, "
                    f"from {least} to {MAX_SUBJECTS:,}, on all its rows."
                )
        for unit in self.units_of(design):
            where = f"{origin}, arm {design[unit.rows.start, ARM_COLUMN]:g}" if self.has_arms else origin
            unit.points(design)[:] = unit.schedule.exact(unit.points(design), where)
        if problem := self.broken_tie(design):
            raise broken_constraint(origin, problem)
        design = self.with_settings(design, design)
        if self.has_arms:
            design = self._in_arm_order(design)
        if not self.rule_holds(design):
            raise broken_constraint(origin, "design.feasible refuses it")
        return design

    def with_settings(self, designs: Floats, sources: Floats) -> Floats:
        """Each arm's points take the factors with one value an arm from that arm's first point in `sources`."""
        designs = designs.copy()
        for rows in self.arms_of(designs.reshape(-1, *designs.shape[-2:])[0]):
            designs[..., rows, self.per_arm] = sources[..., rows.start, None, :][..., self.per_arm]
        return designs
