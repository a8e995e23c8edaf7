"""Fits volunteers 1 to 11 one by one, and writes draws for a new volunteer to prior.csv."""

from pathlib import Path

import numpy as np
from model import concentration
from scipy import optimize

HERE = Path(__file__).parent
subjects, doses, times, measured = np.loadtxt(HERE / "earlier-study.csv", delimiter=",", skiprows=3).T


def misfit(logs, rows):
    return concentration(times[rows], *np.exp(logs), doses[rows]) - measured[rows]


fits = [optimize.least_squares(misfit, np.log([1.5, 0.04, 0.5]), args=[subjects == k]) for k in range(1, 12)]
logs = np.array([fit.x for fit in fits])
noise = np.sqrt(sum(2 * fit.cost for fit in fits) / sum(len(fit.fun) - 3 for fit in fits))
spread = np.cov(logs.T) * (1 + 1 / len(logs))  # a new volunteer also carries the doubt about the mean
draws = np.exp(np.random.default_rng(1).multivariate_normal(logs.mean(axis=0), spread, 4000))
np.savetxt(HERE / "prior.csv", draws, "%.5g", ",", header="ka,clearance,volume", comments="")
print(f"The measurements scatter around the fits with an sd of {noise:.2f} mg/L.")
