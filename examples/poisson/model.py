import numpy as np


def colonies(temperature, nutrient, base, warmth, growth):
    return np.exp(base + warmth * (temperature - 25) + growth * nutrient)


def stays_clean(temperature, nutrient):
    return temperature + 3 * nutrient <= 46
