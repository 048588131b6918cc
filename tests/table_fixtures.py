import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def save(tmp_path):
    """Writes text or bytes exactly as given, and returns the path."""

    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def frame():
    """Synthetic: a and b are crossed within each of four groups g, which are nested in two sites."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.normal(size=24),
            "x": rng.normal(size=24),
            "z": rng.uniform(1, 2, 24),
            "a": list("pqr") * 8,
            "b": list("uuuvvv") * 4,
            "g": np.repeat([10, 9, 2, 1], 6),
            "site": np.repeat(["north", "south"], 12),
            "hits": np.arange(24) % 6,
            "n": 5,
        }
    )
