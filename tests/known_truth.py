"""Seeded studies whose information gain is known without the package, each disguised as a user might state it.

A plain problem has standard normal parameters z, perhaps a choice between models, and factors from 0 to 1.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

import insh_mpi


def best_of(gain, points, factors, rng, starts, levels=25):
    """By coordinate exchange on a grid from several starts, then a simplex search from the best."""
    grid, ends = np.linspace(0, 1, levels), []
    for _ in range(starts):
        design, value, before = rng.choice(grid, (points, factors)), -1e9, -2e9
        while value > before + 1e-9:
            before = value
            for place in np.ndindex(design.shape):
                trials = np.repeat(design[None], levels, axis=0)
                trials[:, *place] = grid
                values = [gain(trial) for trial in trials]
                design, value = trials[np.argmax(values)], max(values)
        ends.append((value, design))
    value, design = max(ends, key=lambda end: end[0])
    options = {"maxfev": 40 * design.size, "fatol": 1e-4, "xatol": 1e-3}
    polished = optimize.minimize(
        lambda x: -gain(np.clip(x, 0, 1).reshape(design.shape)), design.ravel(), method="Nelder-Mead", options=options
    )
    return max(value, -polished.fun)


class Linear:
    """A closed form."""

    models, trials, starts = 0, 0, 8

    def __init__(self, rng):
        self.size, self.factors = int(rng.integers(1, 6)), int(rng.choice([1, 1, 2]))
        self.points, self.sd = max(1, self.size + int(rng.integers(-1, 4))), 10 ** rng.uniform(-2.3, 0.3)
        self.kept = int(rng.integers(1, self.size + 1)) if rng.random() < 0.3 else self.size
        self.shape, self.places = rng.choice(["powers", "waves", "bumps"]), rng.random((self.size, self.factors))
        self.name = f"linear, {self.shape}, {self.kept} of {self.size} parameters"

    def basis(self, x):
        if self.shape == "bumps":
            return np.exp(-30 * ((x - self.places[:, None]) ** 2).sum(axis=-1))
        orders = np.arange(self.size)[:, None]
        along = np.array([x[:, k % self.factors] for k in range(self.size)])
        return (2 * along - 1) ** orders if self.shape == "powers" else np.cos(3 * orders * along + self.places[:, :1])

    def mean(self, x, z, model):
        return sum(weight * term for weight, term in zip(z, self.basis(x), strict=True))

    def gain(self, x):
        terms = self.basis(x) / self.sd
        return -0.5 * np.linalg.slogdet(np.linalg.inv(np.eye(self.size) + terms @ terms.T)[: self.kept, : self.kept])[1]


class Local(Linear):
    """A polynomial far from 0, at nominal values: the log determinant, which is that of the centred one."""

    def __init__(self, rng):
        self.size = self.kept = int(rng.integers(2, 4))
        self.factors, self.points = 1, self.size + int(rng.integers(3))
        self.sd, self.offset = 10 ** rng.uniform(-2, 0), 10 ** rng.uniform(0, 3)
        self.name = f"local, {self.size} powers of x + {self.offset:.0f}"

    def basis(self, x):
        return (x[:, 0] + self.offset) ** np.arange(self.size)[:, None]

    def gain(self, x):
        terms = np.vander(x[:, 0], self.size) / self.sd
        return np.linalg.slogdet(terms.T @ terms + 1e-30 * np.eye(self.size))[1].clip(-1e3)


def nodes(size, count):
    z = np.array(list(itertools.product(np.linspace(-5.5, 5.5, count), repeat=size))).T[..., None]
    weights = np.exp(-0.5 * (z**2).sum(axis=0))[:, 0]
    return z, weights / weights.sum()


CURVES = {
    "decay": lambda x, a, b: (1 + 0.2 * b) * np.exp(-4 * x * np.exp(0.6 * a)),
    "sigmoid": lambda x, a, b: special.expit((x - 0.5 - 0.12 * a) * 10 * np.exp(0.3 * b)),
    "peak": lambda x, a, b: (1 + 0.2 * b) / (1 + ((x - 0.4 - 0.08 * a) / 0.12) ** 2),
    "sine": lambda x, a, b: (0.5 + 0.08 * b) * np.sin(x * (7 + 1.5 * a)),
    "square": lambda x, a, b: special.expit(0.5 * a * a * x + 0.5 * b * (1 - x) - 1),
}


class Curved:
    """One or two parameters and one or two normal observations, by quadrature over both."""

    models, trials, factors, starts = 0, 0, 1, 2

    def __init__(self, rng):
        self.size = self.kept = int(rng.integers(1, 3))
        self.points, self.curve = int(rng.integers(1, 3)), str(rng.choice(list(CURVES)))
        self.sd = 10 ** rng.uniform(-1.6 if self.size == 1 else -1.2, -0.6)
        self.name = f"{self.curve}, {self.size} parameters"
        self._columns = {}

    def mean(self, x, z, model):
        return CURVES[self.curve](x[:, 0], z[0], z[1] if self.size > 1 else 0)

    def density(self, x, model=0):
        """Of the data, as masses on a grid two thirds of the noise apart."""
        z, weights = nodes(self.size, 1500 if self.size == 1 else 110) if not self._columns else self._columns["nodes"]
        self._columns["nodes"] = z, weights
        likely, y = weights > 1e-7 * weights.max(), np.arange(-1.2 - 5 * self.sd, 2.2 + 5 * self.sd, self.sd / 1.5)
        for value in x[:, 0].tolist():
            if (value, model) not in self._columns:
                means = self.mean(np.array([[value]]), z[:, likely], model)
                self._columns[value, model] = np.exp(-0.5 * np.minimum(((y - means) / self.sd) ** 2, 200))
        first, *rest = (self._columns[value, model] for value in x[:, 0].tolist())
        masses = (first.T * weights[likely]) @ rest[0] if rest else weights[likely] @ first
        if len(self._columns) > 120:
            self._columns = {"nodes": self._columns["nodes"]}
        return masses / masses.sum()

    def gain(self, x):
        return special.entr(self.density(x)).sum() - len(x) * 0.5 * np.log(2 * np.pi * np.e * 1.5**2)


class Choice(Curved):
    """Which of some curves holds, with its parameter as nuisance."""

    def __init__(self, rng):
        super().__init__(rng)
        self.size, self.kept, self.sd = 1, 0, 10 ** rng.uniform(-1.6, -0.6)
        self.curves = [str(name) for name in rng.choice(list(CURVES), int(rng.integers(2, 4)), replace=False)]
        self.models, self.chances = len(self.curves), rng.dirichlet(np.full(len(self.curves), 4))
        self.name = f"choice of {', '.join(self.curves)}"

    def mean(self, x, z, model):
        return sum((model == k) * CURVES[name](x[:, 0], z[0], 0) for k, name in enumerate(self.curves))

    def gain(self, x):
        each = np.array([self.density(x, model).ravel() for model in range(self.models)])
        return special.entr(self.chances @ each).sum() - self.chances @ special.entr(each).sum(axis=1)


class Listed:
    """Counts of successes, by a sum over all outcomes."""

    models, factors, starts = 0, 1, 4

    def __init__(self, rng):
        self.size = self.kept = int(rng.integers(1, 3))
        self.trials = int(rng.choice([1, 1, 4]))
        self.points, self.steepness = int(rng.integers(2, 6 if self.trials == 1 else 4)), rng.uniform(5, 25)
        self.name = f"{self.trials} trials a point, {self.size} parameters"
        self._nodes = nodes(self.size, 200 if self.size == 1 else 48)

    def mean(self, x, z, model):
        return special.expit((x[:, 0] - 0.5 - 0.15 * z[0]) * self.steepness * np.exp(0.4 * z[-1] * (self.size - 1)))

    def gain(self, x):
        (z, weights), counts = self._nodes, np.arange(self.trials + 1)
        chances = self.mean(x, z, 0).T[..., None]
        tables = special.comb(self.trials, counts) * chances**counts * (1 - chances) ** (self.trials - counts)
        joint = weights[:, None]
        for table in tables[1:]:
            joint = (joint[..., None] * table[:, None]).reshape(len(weights), -1)
        return special.entr(joint.T @ tables[0]).sum() - weights @ special.entr(tables).sum(axis=(0, 2))


def disguised_factor(rng):
    """Its name for the table, its bounds, and the way back to [0, 1]."""
    scale, kind = 10.0 ** rng.integers(-9, 10), rng.choice(["scaled", "shifted", "decades", "early", "needle"])
    if kind == "decades":
        return kind, (scale * 1e-10, scale), lambda v: np.clip(np.log10(v / scale) / 10 + 1, 0, 1)
    start = scale * 10 ** rng.uniform(1, 6) if kind == "shifted" else 0.0
    width = scale * 10 ** -rng.uniform(2, 5) if kind in ("early", "needle") else scale
    offset = scale * rng.uniform(0.1, 0.9) if kind == "needle" else 0.0
    return kind, (start, start + scale), lambda v: np.clip((v - start - offset) / width, 0, 1)


def disguised_parameter(rng):
    """Its prior, the way there from a standard normal, and the way back."""
    scale, kind = 10.0 ** rng.integers(-9, 10), rng.choice(["normal", "shifted", "lognormal", "uniform"])
    if kind == "lognormal":
        prior = {"distribution": "lognormal", "median": scale, "log_sd": 0.7}
        return prior, lambda z: scale * np.exp(0.7 * z), lambda v: np.log(v / scale) / 0.7
    if kind == "uniform":
        prior = {"distribution": "uniform", "lower": -scale, "upper": scale}
        back = lambda v: special.ndtri(np.clip((v / scale + 1) / 2, 1e-12, 1 - 1e-12))  # noqa: E731
        return prior, lambda z: scale * (2 * special.ndtr(z) - 1), back
    mean = scale * 10 ** rng.uniform(1, 6) if kind == "shifted" else 0.0
    return (
        {"distribution": "normal", "mean": mean, "sd": scale},
        lambda z: mean + scale * z,
        lambda v: (v - mean) / scale,
    )


def in_digits(values, digits=5):
    unit = 10.0 ** (np.floor(np.log10(np.abs(values) + 1e-30)) + 1 - digits)
    return np.rint(values / unit) * unit


ROUNDINGS = {"exact": np.positive, "float32": np.float32, "5 digits": in_digits}
# Each is at most 1 where it is kept, and in proportion to x. So a design divided by it lies on the boundary.
RULES = {
    "no rule": lambda x: 0.0,
    "a ball": lambda x: np.linalg.norm(x, axis=1, keepdims=True) / 0.7,
    "a budget": lambda x: x.mean() / 0.3,
}


@dataclass
class Case:
    problem: object
    study: insh_mpi.Study
    label: str
    plain: object  # from the study's design to the problem's
    load: object  # of its rule
    shift: float  # that the units add to the utility

    def gain(self, design):
        assert np.max(self.load(self.plain(design))) <= 1
        return float(self.problem.gain(self.plain(design))) + self.shift

    def optimum(self):
        problem = self.problem

        def gain(x):
            return problem.gain(x / np.maximum(self.load(x), 1))

        return best_of(gain, problem.points, problem.factors, np.random.default_rng(0), problem.starts) + self.shift


def model_table(problem, mean, form, rng):
    scale = 10.0 ** rng.integers(-9, 10)
    shift = scale * 10 ** rng.uniform(1, 6) * (rng.random() < 0.3)
    if problem.trials:
        return {"mean": mean, "family": "binomial", "trials": problem.trials}
    sd = scale * problem.sd

    def measured(a, b=None, c=None, d=None, e=None, which=None, **factors):
        return shift + scale * mean(a, b, c, d, e, which, **factors)

    def simulate(rng, a, b=None, c=None, d=None, e=None, which=None, **inputs):
        return rng.normal(measured(a, b, c, d, e, which, **inputs), sd)

    def log_likelihood(data, a, b=None, c=None, d=None, e=None, which=None, **inputs):
        return -0.5 * ((data - measured(a, b, c, d, e, which, **inputs)) / sd) ** 2

    if form == "family":
        return {"mean": measured, "family": "normal", "additive_sd": sd}
    return {"simulate": simulate} | ({"log_likelihood": log_likelihood} if form == "own likelihood" else {})


def make_case(seed):
    rng = np.random.default_rng([seed, 2018])
    is_local = seed % 16 == 6
    problem = (Local if is_local else (Linear, Curved, Listed, Linear, Curved, Choice, Linear, Curved)[seed % 8])(rng)
    later = np.random.default_rng([seed, 2026])
    rounding = "exact" if is_local else str(later.choice(list(ROUNDINGS), p=[0.7, 0.15, 0.15]))
    rule = str(later.choice(list(RULES), p=[0.7, 0.15, 0.15]))
    kinds, bounds, factors_back = zip(*(disguised_factor(rng) for _ in range(problem.factors)), strict=True)
    priors, forths, backs = zip(*(disguised_parameter(rng) for _ in range(problem.size)), strict=True)
    names, factors = list("abcde"[: problem.size]), list("xy"[: problem.factors])

    def plain(design):
        return np.column_stack([back(column) for back, column in zip(factors_back, design.T, strict=True)])

    def mean(a, b=None, c=None, d=None, e=None, which=None, **inputs):
        z = [back(value) for back, value in zip(backs, (a, b, c, d, e), strict=False)]
        means = problem.mean(plain(np.column_stack([inputs[name] for name in factors])), z, which)
        return np.asarray(ROUNDINGS[rounding](means), float)

    def feasible(x, y=None):
        return np.ravel(RULES[rule](plain(np.column_stack([x, y][: problem.factors]))) <= 1)

    prior, source = dict(zip(names, priors, strict=True)), "a density"
    if problem.models:
        prior["which"] = stats.rv_discrete(values=(range(problem.models), problem.chances))()
    if rng.random() < 0.3 and not is_local:
        rows = int(rng.choice([1000, 4000]))
        draws = {name: forth(rng.standard_normal(rows)) for name, forth in zip(names, forths, strict=True)}
        if problem.models:
            draws["which"] = rng.choice(problem.models, rows, p=problem.chances)
        prior, source = {"draws": draws}, f"{rows} draws"
        if later.random() < 0.4:
            picks = later.integers(distinct := int(later.choice([100, 400])), size=rows)
            prior, source = {"draws": {name: x[picks] for name, x in draws.items()}}, f"{source} of {distinct}"
    form = (
        "family" if problem.trials else str(rng.choice(["family", "own likelihood", "simulator"], p=[0.75, 0.2, 0.05]))
    )
    form = form if problem.points * problem.factors <= 3 else "family"  # larger simulators take a minute each
    utility, shift = {"interest": ["which"] if problem.models else names[: problem.kept]}, 0.0
    if is_local:
        prior = {name: {"nominal": forth(0.0)} for name, forth in zip(names, forths, strict=True)}
        shift = -2 * sum(np.log((forth(1e-3) - forth(-1e-3)) / 2e-3) for forth in forths)
        utility, source, form = {"goal": "d_optimal"}, "nominal", "family"
    design = {
        "points": problem.points,
        "factors": {name: {"lower": x, "upper": y} for name, (x, y) in zip(factors, bounds, strict=True)},
    }
    if rule != "no rule":
        design["feasible"] = feasible
    study = insh_mpi.Study(model=model_table(problem, mean, form, rng), prior=prior, design=design, utility=utility)
    label = f"{problem.name}; {problem.points} points, {' and '.join(kinds)}; {source}; {form}; {rounding}; {rule}"
    return Case(problem, study, label, plain, RULES[rule], shift)


@dataclass
class Outcome:
    stated: float
    error: float
    true: float
    shortfall: float
    converged: bool
    warned: bool  # about the value

    @property
    def covered(self):
        return abs(self.stated - self.true) <= 2.13 * self.error + 1e-5  # the last is the truth's own accuracy

    @property
    def silently_wrong(self):
        return abs(self.stated - self.true) > max(0.05, 4 * self.error) and not self.warned

    @property
    def falsely_converged(self):
        return self.converged and self.shortfall > 0.02


WARNINGS = ("errs on the low side", "biased by more", "may be too high", "leaves this value uncertain")


def try_case(case, seed):
    result = insh_mpi.find_design(case.study, seed=seed)
    true, warned = case.gain(result.design), any(words in note for note in result.notes for words in WARNINGS)
    return Outcome(result.utility, result.standard_error, true, case.optimum() - true, result.converged, warned)
