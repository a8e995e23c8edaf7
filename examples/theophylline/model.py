import numpy as np


def concentration(time, ka, clearance, volume, dose):
    ke = clearance / volume
    return dose * ka / (volume * (ka - ke)) * (np.exp(-ke * time) - np.exp(-ka * time))
