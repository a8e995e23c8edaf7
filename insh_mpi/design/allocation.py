"""How many subjects each arm gets, where that is chosen: within a total, or within a budget."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats
from .shares import in_whole_numbers, with_sum

ROUNDING = 1e-9  # of a sum of prices


class Budget(NamedTuple):
    total: float
    subject: float
    point: float

    def prices(self, points: Floats) -> Floats:
        """Of one subject who gives so many."""
        return self.subject + self.point * points


@dataclass(frozen=True, eq=False)
class Allocation:
    """Sizes, as (..., arm), that spend the total. A total of subjects is a budget in which each costs 1."""

    total: float
    prices: Floats
    lower: Floats
    is_chosen: Flags  # any other arm is held at its lower bound

    @property
    def spare(self) -> float:
        return self.total * (1 + ROUNDING) - float(self.lower @ self.prices)

    @property
    def upper(self) -> Floats:
        return self.lower + self.is_chosen * np.floor(self.spare / self.prices)

    @property
    def subjects(self) -> int:
        """About how many there are in the arms whose sizes are chosen."""
        return round(self.lower[self.is_chosen].sum() + self.spare / self.prices[self.is_chosen].mean())

    def nearest(self, wanted: Floats, ease: Floats | float = 1.0) -> Floats:
        """Each arm gives way in proportion to its `ease`. What is left over would buy no arm another subject."""
        prices = self.prices
        if (prices == 1).all() and self.total % 1 == 0:
            upper = np.where(self.is_chosen, self.total, self.lower)
            return in_whole_numbers(with_sum(wanted, self.lower, upper, self.total, ease))
        left: Floats = self.total * (1 + ROUNDING) - wanted @ prices
        is_within = (wanted % 1 == 0) & (wanted >= self.lower) & (self.is_chosen | (wanted == self.lower))
        if is_within.all() and np.all((left >= 0) & (left < prices[self.is_chosen].min())):
            return wanted
        spent = with_sum(wanted * prices, self.lower * prices, self.upper * prices, self.total, ease)
        sizes = np.floor(spent / prices + ROUNDING)
        order = np.argsort(sizes - spent / prices, kind="stable")
        for most in (1, np.inf):  # first one each, by the largest remainders
            for arms in np.moveaxis(order, -1, 0):
                left = self.total * (1 + ROUNDING) - sizes @ prices
                more = np.clip(np.floor(left / prices[arms]), 0, most) * self.is_chosen[arms]
                sizes += (np.arange(len(prices)) == arms[..., None]) * more[..., None]
        return sizes

    def spends(self, sizes: Floats) -> bool:
        return bool(np.array_equal(self.nearest(sizes), sizes))
