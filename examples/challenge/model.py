from math import comb

ANIMALS = 10  # in a pen


def rates(S, I, transmission):
    return (transmission * S * I / ANIMALS,)


def initial(dose, id50, slope):
    """The dose infects each animal on its own, so a pen starts with a binomial number of cases."""
    risk = 1 / (1 + 10 ** (-slope * (dose - id50)))
    return [
        (comb(ANIMALS, cases) * risk**cases * (1 - risk) ** (ANIMALS - cases), {"S": ANIMALS - cases, "I": cases})
        for cases in range(ANIMALS + 1)
    ]
