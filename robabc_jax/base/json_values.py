"""Any value in JSON's own types."""

import math
from collections.abc import Callable, Mapping
from typing import Any


def strict_json(value: Any, *, infinite: Callable[[float], Any] = lambda _: None) -> Any:
    """``value`` in JSON's own types. A number that is not finite becomes ``infinite(number)``: null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): strict_json(item, infinite=infinite) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [strict_json(item, infinite=infinite) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else infinite(value)
    return value if value is None or isinstance(value, int | str) else str(value)
