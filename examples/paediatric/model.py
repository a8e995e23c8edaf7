"""One oral dose by weight, with allometric clearance and volume. In children, clearance has a further factor."""

import numpy as np

MG_PER_KG = 2


def concentration(time, weight, cl, v, ka, child_cl):
    volume = v * weight / 70
    ke = child_cl * cl * (weight / 70) ** 0.75 / volume
    return MG_PER_KG * weight / volume * ka / (ka - ke) * (np.exp(-ke * time) - np.exp(-ka * time))
