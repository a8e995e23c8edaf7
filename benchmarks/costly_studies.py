"""Costly models, written as users write them, and the same models in a form that needs no stand-in."""

import functools
import os
import re
import shutil
import time
from pathlib import Path

import numpy as np
from scipy import special
from scipy.integrate import odeint, solve_ivp

ROOT = Path(__file__).resolve().parents[1]
DOSE = 100


def log_solves(count, seconds=0.0):
    """Each call adds a line to the file that SOLVE_LOG names. It sleeps for `seconds` times SOLVE_COST."""
    with Path(os.environ["SOLVE_LOG"]).open("a") as log:
        log.write(f"{count} {seconds} {time.time()}\n")
    if cost := float(os.environ.get("SOLVE_COST", 0)):
        time.sleep(seconds * cost)


def counted(function):
    @functools.wraps(function)
    def wrapper(**arguments):
        log_solves(max(len(value) if np.ndim(value) == 2 else 1 for value in arguments.values()))
        return function(**arguments)

    return wrapper


def _concentration(time, ke, ka, volume):
    return 400 * ka / (volume * (ka - ke)) * (np.exp(-ke * time) - np.exp(-ka * time))


def steady(time, ke, ka, volume):
    """The model of pk-15, where every draw costs the same."""
    log_solves(np.size(ke), np.size(ke))
    return _concentration(time, ke, ka, volume)


def paper_sized(time, ke, ka, volume):
    """For the paper's search on a hundredth of its draws. Those calls cost what the full ones would."""
    log_solves(np.size(ke), np.size(ke) * (100 if np.size(ke) in (50, 200) else 1))
    return _concentration(time, ke, ka, volume)


def uneven(time, ke, ka, volume):
    """The same, where the cost is log-uniform over a factor of ten, rising with ka / ke. Its mean is 1."""
    log_solves(1, 10 ** special.ndtr(np.log(ka / ke / 10) / 0.1**0.5) * np.log(10) / 9)
    return _concentration(time, ke, ka, volume)


def infusion(time, length, clearance, central, flow, peripheral):
    def rates(_, amounts, inflow):
        exchange = flow * (amounts[0] / central - amounts[1] / peripheral)
        return [inflow - clearance * amounts[0] / central - exchange, exchange]

    result, options = np.empty(len(time)), {"dense_output": True, "rtol": 1e-6, "atol": 1e-8}
    for each in np.unique(length):
        during = solve_ivp(rates, (0, each), [0, 0], args=(DOSE / each,), **options)
        after = solve_ivp(rates, (each, 24), during.y[:, -1], args=(0,), **options)
        times = time[length == each]
        result[length == each] = np.where(times <= each, during.sol(times)[0], after.sol(times)[0])
    log_solves(len(np.unique(length)))  # each length is a solve of its own
    return result / central


def infusion_closed(time, length, clearance, central, flow, peripheral):
    back = flow / peripheral
    total = (clearance + flow) / central + back
    root = np.sqrt(total**2 - 4 * back * clearance / central)
    fast, slow = (total + root) / 2, (total - root) / 2
    on, off = np.minimum(time, length), np.maximum(time - length, 0)
    phases = (
        weight / rate * -np.expm1(-rate * on) * np.exp(-rate * off)
        for weight, rate in ((fast - back, fast), (back - slow, slow))
    )
    return sum(phases) * DOSE / (length * central * root)


CASCADE = {"bind": 2000, "release": 1000, "internalise": 0.05, "recycle": 0.01, "decay": 0.01, "feedback": 3}
CASCADE |= {
    "on1": 2,
    "off1": 0.4,
    "km1": 0.5,
    "on2": 0.5,
    "off2": 0.2,
    "km2": 0.5,
    "on3": 0.2,
    "off3": 0.08,
    "km3": 0.5,
}


def cascade(time, **k):
    """A receptor that binds in milliseconds, and three kinases that follow it for two hours: stiff, 15 parameters."""
    log_solves(1)

    def rates(y, _):
        ligand, free, bound, inside, first, second, third = y
        binding = k["bind"] * ligand * free - k["release"] * bound
        return (
            -binding - k["decay"] * ligand,
            -binding + k["recycle"] * inside,
            binding - k["internalise"] * bound,
            k["internalise"] * bound - k["recycle"] * inside,
            k["on1"] * bound * (1 - first) / (1 + k["feedback"] * third) - k["off1"] * first / (k["km1"] + first),
            k["on2"] * first * (1 - second) - k["off2"] * second / (k["km2"] + second),
            k["on3"] * second * (1 - third) - k["off3"] * third / (k["km3"] + third),
        )

    states = odeint(rates, [2, 1, 0, 0, 0, 0, 0], np.r_[0, time], rtol=1e-6, atol=1e-9)[1:]
    return states[:, 4], states[:, 6]


def _lognormals(medians, log_sd):
    lines = (
        f'{name} = {{ distribution = "lognormal", median = {x}, log_sd = {log_sd} }}\n' for name, x in medians.items()
    )
    return "[prior]\n" + "".join(lines)


def _pk(function, vectorized):
    text = (ROOT / "insh_mpi" / "studies" / "pk" / "pk-15.toml").read_text()
    return text.replace('"model.py:concentration"', f'"costly_studies:{function}"\nvectorized = {vectorized}')


def _infusion(function, vectorized):
    return (
        f'[model]\nmean = "costly_studies:{function}"\nvectorized = {vectorized}\n'
        'family = "normal"\nadditive_sd = 0.05\nproportional_sd = 0.1\n'
        + _lognormals({"clearance": 4, "central": 15, "flow": 6, "peripheral": 30}, 0.3)
        + "[design]\npoints = 8\nfactors.time = { lower = 0.1, upper = 24, min_gap = 0.25 }\n"
        "factors.length = { lower = 0.5, upper = 6 }\n"
    )


STUDIES = {
    "pk": _pk("steady", "false"),
    "pk-uneven": _pk("uneven", "false"),
    "pk-vectorized": _pk("paper_sized", "true"),
    "infusion": _infusion("infusion", "false"),
    "infusion-closed": _infusion("infusion_closed", "true"),
    "cascade": '[model]\nmean = "costly_studies:cascade"\nvectorized = false\nfamily = "normal"\nadditive_sd = 0.04\n'
    + _lognormals(CASCADE, 0.3)
    + "[design]\npoints = 6\nfactors.time = { lower = 0, upper = 120, min_gap = 0.5 }\n",
}
STUDIES["cascade-compiled"] = STUDIES["cascade"].replace("costly_studies", "compiled_cascade").replace("false", "true")


def write_studies(folder):
    """As NAME.toml. The commands started afterwards can import this module, and log their solves in the folder."""
    os.environ["PYTHONPATH"], os.environ["SOLVE_LOG"] = str(Path(__file__).parent), str(folder / "solves.log")
    for name, text in STUDIES.items():
        (folder / f"{name}.toml").write_text(text)


def counted_copy(source, folder):
    """A study's folder, copied, with its function's solves logged."""
    copy = Path(shutil.copytree(source, folder / source.name, copy_function=shutil.copyfile))
    copy.chmod(0o755)
    name = re.search(r"model\.py:(\w+)", (copy / "study.toml").read_text())[1]
    with (copy / "model.py").open("a") as model:
        model.write(f"\nfrom costly_studies import counted\n{name} = counted({name})\n")
    return copy


def seconds_solving(cost):
    """The time in which any rank was in a solve, since the last look."""
    _, units, starts = np.loadtxt(os.environ["SOLVE_LOG"], ndmin=2).T
    order = np.argsort(starts)
    ends = np.maximum.accumulate((starts + cost * units)[order])
    return float(ends[-1] - starts.min() - np.maximum(starts[order][1:] - ends[:-1], 0).sum())


def take_log():
    """The solves since the last look, and their cost in units of SOLVE_COST."""
    path = Path(os.environ["SOLVE_LOG"])
    count, cost = np.loadtxt(path, ndmin=2)[:, :2].sum(axis=0) if path.exists() else (0, 0)
    path.unlink(missing_ok=True)
    return int(count), float(cost)
