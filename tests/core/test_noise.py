import jax
import numpy as np
import pytest
from scipy import stats

from robabc_jax.core import noise
from tests.support import STANDARD_ERRORS


def test_float32_values_are_independent_standard_normals():
    values = np.asarray(noise.standard_normals(jax.random.key(0), (3, 333_333), np.float32), float).ravel()
    assert stats.kstest(values, "norm").pvalue > 1e-4
    assert stats.binomtest(int((abs(values) > 3.5).sum()), len(values), 2 * stats.norm.sf(3.5)).pvalue > 1e-4
    # Values half the array apart come from one Threefry block.
    for lag in (1, (len(values) + 1) // 2):
        for power in (1, 2):
            correlation = np.corrcoef(values[:-lag] ** power, values[lag:] ** power)[0, 1]
            assert abs(correlation) < STANDARD_ERRORS / np.sqrt(len(values) - lag)


def test_the_extreme_bits_give_finite_symmetric_values(monkeypatch):
    monkeypatch.setattr(noise, "threefry_2x32", lambda *_: np.array([0, 2**32 - 1], np.uint32))
    low, high = noise.standard_normals(jax.random.key(0), (2,), np.float32).tolist()
    assert -low == high == pytest.approx(stats.norm.isf(2.0**-25), rel=0.02)
