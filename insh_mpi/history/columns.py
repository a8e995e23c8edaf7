"""What the columns of a history's designs mean."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats


@dataclass(frozen=True)
class Columns:
    names: list[str]
    units: list[str]
    labels: dict[str, tuple[str, ...]]
    layout: int  # how many come before the user's factors
    arms: list[int] = field(default_factory=list)  # of each point, if there are any

    @cached_property
    def label_bytes(self) -> int:
        texts = [*self.names, *self.units, *(label for labels in self.labels.values() for label in labels)]
        return max(len(text.encode()) for text in texts)

    @property
    def most_levels(self) -> int:
        return max(map(len, self.labels.values()), default=0)

    def characters(self, texts: Any) -> NDArray[np.bytes_]:
        """With a last axis of bytes, as classic netCDF holds text."""
        encoded = np.char.encode(np.array(texts, str)).astype(f"S{self.label_bytes}")
        return encoded.view("S1").reshape(*encoded.shape, self.label_bytes)

    def level_labels(self) -> NDArray[np.bytes_]:
        rows = (self.labels.get(name, ()) for name in self.names)
        return self.characters([[*row, *[""] * (self.most_levels - len(row))] for row in rows])

    def labels_of(self, design: Floats) -> NDArray[np.bytes_]:
        own = [self.labels.get(name) for name in self.names]
        return self.characters(
            [[row[int(x)] if row else "" for row, x in zip(own, point, strict=True)] for point in design]
        )
