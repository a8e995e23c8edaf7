import numpy as np

POPULATION, FIRST_CASES = 100, 5


def infectious(day, transmission, recovery, rng):
    """A chain-binomial epidemic in daily steps: one row a draw, one column a day."""
    ill = np.full(transmission.shape, FIRST_CASES)
    susceptible, daily = POPULATION - ill, []
    for _ in range(int(day.max())):
        infected = rng.binomial(susceptible, -np.expm1(-transmission * ill / POPULATION))
        recovered = rng.binomial(ill, -np.expm1(-recovery))
        susceptible, ill = susceptible - infected, ill + infected - recovered
        daily.append(ill)
    return np.hstack(daily)[:, day.astype(int) - 1]
