"""Three tools for live experiments, each on its own example. It needs only NumPy and that tool.

    python benchmarks/live_peers.py TOOL EXPERIMENTS

prints a line of JSON for each experiment, which benchmarks/live.py reads.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Example(NamedTuple):
    mean: Callable
    factors: dict
    grid: dict  # of the parameters, if their prior is a list
    steps: int
    sd: float = 0.0  # of the noise; 0 for yes or no

    def truth(self, rng):
        if self.grid:
            return {name: rng.choice(values) for name, values in self.grid.items()}
        return {name: values[0] for name, values in peak_prior(1, rng).items()}

    def measure(self, point, truth, rng):
        mean = self.mean(**point, **truth)
        return float(rng.normal(mean, self.sd) if self.sd else rng.random() < mean)


def peak(x, centre, height, background):
    return background + height / (((x - centre) / 0.1) ** 2 + 1)


def peak_prior(count, rng):
    return {
        "centre": rng.uniform(2, 4, count),
        "height": rng.uniform(-2000, -400, count),
        "background": rng.normal(50_000, 1000, count),
    }


def correct(intensity, threshold, slope, lapse_rate):
    return 1 - lapse_rate - (0.5 - lapse_rate) * np.exp(-(10 ** (slope * (intensity - threshold) / 20)))


def waits(t_ll, r_ss, k, tau):
    return 0.5 + 0.5 * np.tanh(tau * (800 / (1 + k * t_ll) - r_ss) / 2)


DECIBELS = np.arange(-40.0, 1)
WEEKS = [0.43, 0.714, 1, 2, 3, 4.3, 6.44, 8.6, 10.8, 12.9, 17.2, 21.5, 26, 52, 104, 156, 260, 520]
EXAMPLES = {
    "optbayesexpt": Example(peak, {"x": np.linspace(1.5, 4.5, 200)}, {}, 500, 500.0),
    "questplus": Example(
        correct,
        {"intensity": DECIBELS},
        {"threshold": DECIBELS, "slope": np.arange(2.0, 6), "lapse_rate": np.arange(5) / 100},
        128,
    ),
    "adopy": Example(
        waits,
        {"t_ll": WEEKS, "r_ss": np.arange(12.5, 800, 12.5)},
        {"k": np.logspace(-5, 0, 50), "tau": np.linspace(0.5, 5, 10)},
        20,
    ),
}


# Each returns three functions: ask, tell, and one that gives the posterior means and sds.


def optbayesexpt(example, rng):
    from optbayesexpt import OptBayesExpt

    samples = tuple(peak_prior(50_000, rng).values())
    tool = OptBayesExpt(lambda x, values, _: peak(*x, *values), (example.factors["x"],), samples, (), scale=False)
    return (
        lambda: {"x": tool.good_setting(pickiness=19)[0]},
        lambda point, result: tool.pdf_update(((point["x"],), result, example.sd)),
        lambda: (tool.mean(), tool.std()),
    )


def questplus(example, rng):
    from questplus import QuestPlus

    tool = QuestPlus(
        stim_domain=example.factors,
        param_domain=example.grid | {"lower_asymptote": 0.5},
        outcome_domain={"response": ["yes", "no"]},
        func="weibull",
        stim_scale="dB",
    )

    def moments():
        pairs = [(tool.marginal_posterior[name], values) for name, values in example.grid.items()]
        return [p @ x for p, x in pairs], [np.sqrt(p @ (x - p @ x) ** 2) for p, x in pairs]

    return (
        lambda: tool.next_stim,
        lambda point, result: tool.update(stim=point, outcome={"response": "yes" if result else "no"}),
        moments,
    )


def adopy(example, rng):
    from adopy.tasks.dd import EngineDD, ModelHyp

    held = {"t_ss": 0, "r_ll": 800}
    tool = EngineDD(ModelHyp(), example.factors | {name: [value] for name, value in held.items()}, example.grid)
    return (
        lambda: {name: value for name, value in tool.get_design().items() if name not in held},
        lambda point, result: tool.update(point | held, int(result)),
        lambda: (tool.post_mean, tool.post_sd),
    )


def experiment(example, start, seed):
    rng = np.random.default_rng(seed)
    truth = example.truth(rng)
    ask, tell, moments = start(example, rng)
    points, results = [], []
    seconds = 0.0
    for _ in range(example.steps):
        started = time.process_time()
        points.append({name: float(value) for name, value in ask().items()})
        seconds += time.process_time() - started
        results.append(example.measure(points[-1], truth, rng))
        started = time.process_time()
        tell(points[-1], results[-1])
        seconds += time.process_time() - started
    mean, sd = ([float(x) for x in values] for values in moments())
    return {"ms": 1000 * seconds / example.steps, "points": points, "results": results, "mean": mean, "sd": sd}


if __name__ == "__main__":
    name, count = sys.argv[1:]
    for seed in [0, *range(int(count))]:  # the first one compiles
        print(json.dumps(experiment(EXAMPLES[name], globals()[name], seed)), flush=True)
