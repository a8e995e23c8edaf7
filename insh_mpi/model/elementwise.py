"""Whether a function treats some arguments element by element, and so can be given several arms at once."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ..arrays import Floats


def is_elementwise(
    call: Callable[[dict[str, Floats]], Any], columns: dict[str, Floats], names: Collection[str]
) -> bool:
    """It is not if it picks from those columns, or reduces them, as `dose[0]` and `dose.max()` do."""
    picks = list[object]()

    class Watched(np.ndarray):
        def __array_finalize__(self, source: Any) -> None:
            if isinstance(source, Watched) and self.size < source.size:
                picks.append(self.shape)

        def __getitem__(self, key: Any) -> Any:
            picks.append(key)
            return super().__getitem__(key)

    call({name: column.view(Watched) if name in names else column for name, column in columns.items()})
    return not picks
