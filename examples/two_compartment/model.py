import numpy as np
from scipy.integrate import solve_ivp

DOSE, DOSE_TIMES, END = 100, [0, 12, 24], 36


def concentration(time, clearance, central, flow, peripheral):
    """For one draw: the parameters are plain numbers, and `time` is an increasing array."""

    def rates(_, amounts):
        exchange = flow * (amounts[0] / central - amounts[1] / peripheral)
        return [-clearance * amounts[0] / central - exchange, exchange]

    amounts, result = np.zeros(2), np.zeros(len(time))
    for start, end in zip(DOSE_TIMES, [*DOSE_TIMES[1:], END], strict=True):
        amounts[0] += DOSE
        solution = solve_ivp(rates, (start, end), amounts, "LSODA", dense_output=True, rtol=1e-6, atol=1e-8)
        if (since_dose := (time >= start) & (time <= end)).any():
            result[since_dose] = solution.sol(time[since_dose])[0]
        amounts = solution.y[:, -1].copy()
    return result / central
