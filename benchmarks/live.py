"""Live experiments: the field's five tasks, a loop against an exact grid, and three tools on their own examples.

    python benchmarks/live.py tasks [NAME ...]      their gains: about 10 minutes under mpirun -n 2
    python benchmarks/live.py steps [NAME ...]      their times, on one process
    python benchmarks/live.py loop
    python benchmarks/live.py tools optbayesexpt=PYTHON questplus=PYTHON adopy=PYTHON

Each PYTHON is an interpreter that has that tool.
"""

import json
import math
import subprocess
import sys
import warnings

from common import ROOT, hardware, measured, print_header, print_row, verdict

# isort: split
import live_peers
import live_studies
import numpy as np
from live_studies import one_of, uniform
from scipy import special, stats

from insh_mpi import Experiment, Study, is_root
from insh_mpi.history.tables import with_error
from insh_mpi.live.rehearsal import ADAPTIVE, Experiments, rehearsed
from insh_mpi.live.setting import live_problem
from insh_mpi.live.worth import Worth
from insh_mpi.run.analysis import analyse
from insh_mpi.run.world import join

# Steps, experiments, sPCE's contrasts, which figure has the target, and the targets in nats and ms a step.
TASKS = {
    "location": (30, 300, 10_000, "gain", 21.5, 50),
    "one_source": (30, 160, 1_000_000, "spce", 9.9, 20),
    "baskets": (10, 120, 10_000, "gain", 18, 200),
    "discounting": (20, 800, 5_000, "spce", 4.85, 20),
    "pk": (10, 600, 20_000, "spce", 4.05, 50),
}
TIMED_EXPERIMENTS = 12
LOOP_SEEDS = 10
TOOL_EXPERIMENTS = 10


def rehearsal(name, count, contrasts):
    steps = TASKS[name][0]

    def work(dispatcher):
        trials = rehearsed(dispatcher, {ADAPTIVE: Experiments(ADAPTIVE, steps, contrasts, 1)}, count)[0]
        return Worth(dispatcher.problem, trials, steps, contrasts, []).summary()

    return analyse(join().comm, lambda: live_problem(getattr(live_studies, name)(), {}), work, 1, name)


def tasks(*names):
    if is_root():
        print_header("task", "experiments", "total gain", "its upper bound", "sPCE", "L", "target", "notes")
    for name in names or TASKS:
        _, count, contrasts, figure, target, _ = TASKS[name]
        summary = rehearsal(name, count, contrasts)
        found = summary[ADAPTIVE]
        if is_root():
            print_row(
                *(name, count, with_error(found["gain"], found["standard_error"]), f"{found['gain_upper_bound']:.3f}"),
                *(with_error(found["spce"], found["spce_standard_error"]), f"{contrasts:,}"),
                *(f"{figure} {target}: {verdict(found[figure] >= target)}", " ".join(summary["notes"])),
            )


def steps(*names):
    print_header("task", "ms a step", "target")
    for name in names or TASKS:
        ms = 1000 * rehearsal(name, TIMED_EXPERIMENTS, 1)["seconds_per_step"]
        print_row(name, ms, f"{TASKS[name][-1]}: {verdict(ms <= TASKS[name][-1])}")


def middles(count):
    return (np.arange(count) + 0.5) / count


def grid_gains(grid, weights, places):
    """The entropy of a result less that of the noise, with the means in bins of a fiftieth of its sd."""
    kept = weights > 1e-7 * weights.max()
    grid, weights = grid[:, kept], weights[kept] / weights[kept].sum()
    edges = np.arange(-0.7, 1.7, 0.002)
    noise = stats.norm.pdf(np.arange(-300, 301) * 0.002, 0, 0.1)
    gains = []
    for place in places:
        bins = np.rint((live_studies.dip(place, *grid) - edges[0]) / 0.002).astype(int)
        density = np.convolve(np.bincount(bins, weights, len(edges)), noise, "same")
        gains.append(0.002 * special.entr(density).sum() - stats.norm.entropy(0, 0.1))
    return np.array(gains)


def loop():
    """Thirty steps to find a dip. Each point's gain is set beside the best of 201, on a grid of 640 × 24 × 16."""
    axes = 1 + 8 * middles(640), 0.4 * np.exp(0.3 * special.ndtri(middles(24))), 0.5 + 0.5 * middles(16)
    grid = np.array([axis.ravel() for axis in np.meshgrid(*axes)])
    print_header("seed", "largest loss (nats)", "mean loss", "points within 0.01")
    for seed in range(1, LOOP_SEEDS + 1):
        live = Experiment(live_studies.dip_study(), seed=seed)
        logs = np.zeros(grid.shape[1])
        losses = []
        for noise in 0.1 * np.random.default_rng(80 + seed).standard_normal(30):
            x = live.ask()["x"]
            gains = grid_gains(grid, special.softmax(logs), [x, *np.linspace(0, 10, 201)])
            losses.append(gains.max() - gains[0])
            result = live_studies.dip(x, 6.3, 0.4, 0.8) + noise
            live.tell(x, result)
            logs -= 0.5 * ((result - live_studies.dip(x, *grid)) / 0.1) ** 2
        print_row(seed, max(losses), np.mean(losses), f"{np.sum(np.array(losses) <= 0.01)} of 30")
    script = "import insh_mpi; insh_mpi.Experiment('pk-15').ask()"
    seconds = min(measured([sys.executable, "-c", script])[1] for _ in range(3))
    print(f"\nFrom starting Python to the first point of pk-15: {seconds:.2f} s; 2 s {verdict(seconds <= 2)}.")


def our_study(example):
    noise = {"family": "normal", "additive_sd": example.sd} if example.sd else {"family": "bernoulli"}
    peak = {"centre": uniform(2, 4), "height": uniform(-2000, -400), "background": stats.norm(50_000, 1000)}
    return Study(
        model={"mean": example.mean, **noise},
        prior={name: one_of(values) for name, values in example.grid.items()} or peak,
        design={"points": 1, "factors": {name: {"values": list(x)} for name, x in example.factors.items()}},
    )


def ours(example, rng):
    live = Experiment(our_study(example), seed=int(rng.integers(2**31)))
    return live.ask, live.tell, lambda: (list(live.mean.values()), list(live.sd.values()))


def exact_moments(example, run):
    """On the prior's own grid. For the peak, on a fine one over which the background is integrated in closed form."""
    factors = {name: np.array([point[name] for point in run["points"]]) for name in example.factors}
    results = np.array(run["results"])
    if example.grid:
        grid = np.array([axis.ravel() for axis in np.meshgrid(*example.grid.values())])
        yes = example.mean(**factors, **dict(zip(example.grid, grid[..., None], strict=True)))
        weights = np.where(results, yes, 1 - yes).prod(axis=1)
        within = 0
    else:
        centres, heights = 2 + 2 * middles(8000), -2000 + 1600 * middles(400)[:, None]
        shapes = live_peers.peak(factors["x"], centres[:, None], 1, 0)
        data = results - 50_000
        squares = data @ data - 2 * heights * (shapes @ data) + heights**2 * (shapes**2).sum(axis=1)
        precision = len(data) / example.sd**2 + 1 / 1000**2
        shifts = (data.sum() - heights * shapes.sum(axis=1)) / example.sd**2 / precision
        weights = special.softmax(0.5 * (precision * shifts**2 - squares / example.sd**2)).ravel()
        grid = np.array([x.ravel() for x in np.broadcast_arrays(centres, heights, 50_000 + shifts)])
        within = np.array([0, 0, 1 / precision])
    means = np.average(grid, 1, weights)
    return means, np.sqrt(np.average((grid - means[:, None]) ** 2, 1, weights) + within)


def distance(example, runs):
    """The root mean square error of the posterior means and sds, in exact sds. Those count as at least 0.1%."""
    errors = []
    for run in runs:
        means, sds = exact_moments(example, run)
        errors.append(
            (np.array([run["mean"], run["sd"]]) - [means, sds]) / np.hypot(sds, 1e-3 * means * (not example.sd))
        )
    return math.sqrt(np.mean(np.square(errors)))


def tools(*pairs):
    print_header("tool", "its ms a step", "ours", "time", "its error (sds)", "ours", "posterior")
    for name, python in (pair.split("=", 1) for pair in pairs):
        example = live_peers.EXAMPLES[name]
        command = [python, "-W", "ignore", ROOT / "benchmarks" / "live_peers.py", name, str(TOOL_EXPERIMENTS)]
        theirs = [json.loads(line) for line in subprocess.check_output(command, text=True).splitlines()[1:]]
        own = [live_peers.experiment(example, ours, seed) for seed in [0, *range(TOOL_EXPERIMENTS)]][1:]
        times = [float(np.mean([run["ms"] for run in runs])) for runs in (theirs, own)]
        errors = [distance(example, runs) for runs in (theirs, own)]
        print_row(name, *times, verdict(times[1] <= times[0]), *errors, verdict(errors[1] <= max(errors[0], 1e-9)))


if __name__ == "__main__":
    warnings.simplefilter("always", UserWarning)
    if is_root():
        print(hardware())
    {"tasks": tasks, "steps": steps, "loop": loop, "tools": tools}[sys.argv[1]](*sys.argv[2:])
