"""JSON for other programs."""

import json
import math
from typing import Any


def _plain(item: Any) -> Any:
    item = item.tolist() if hasattr(item, "tolist") else item
    if isinstance(item, dict):
        return {key: _plain(entry) for key, entry in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(entry) for entry in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def json_text(value: Any, indent: int | None = None) -> str:
    """A number that is not finite becomes null."""
    return json.dumps(_plain(value), indent=indent, default=str)


def print_json(value: Any) -> None:
    print(json_text(value, indent=1))
