import numpy as np
from scipy.integrate import solve_ivp

DOSE, DOSE_TIMES = 100, [0, 12, 24]


def concentration(time, clearance, central, flow, peripheral):
    """All draws are stacked into one system. `time` arrives in increasing order."""

    def rates(_, amounts):
        first, second = amounts.reshape(2, -1, 1)
        exchange = flow * (first / central - second / peripheral)
        return np.stack([-clearance * first / central - exchange, exchange]).ravel()

    draws = len(central)
    amounts, result = np.zeros(2 * draws), np.zeros((draws, len(time)))
    for start, end in zip(DOSE_TIMES, [*DOSE_TIMES[1:], max(time[-1], DOSE_TIMES[-1] + 1)], strict=True):
        amounts[:draws] += DOSE
        solution = solve_ivp(rates, (start, end), amounts, dense_output=True, rtol=1e-7, atol=1e-8)
        if (inside := (time >= start) & (time <= end)).any():
            result[:, inside] = solution.sol(time[inside])[:draws]
        amounts = solution.y[:, -1].copy()
    return result / central
