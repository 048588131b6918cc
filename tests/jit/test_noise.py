from types import SimpleNamespace

import jax
import numpy as np
from scipy import stats

from robabc_jax.jit import noise
from tests.support import STANDARD_ERRORS


def test_float32_values_are_independent_standard_normals():
    values = np.asarray(noise.standard_normals(jax.random.key(0), (3, 333_333), np.float32), float).ravel()
    assert stats.kstest(values, "norm").pvalue > 1e-4
    assert stats.binomtest(int((abs(values) > 3.5).sum()), len(values), 2 * stats.norm.sf(3.5)).pvalue > 1e-4
    # The first row and the last come from the same Threefry blocks.
    for lag in (1, 333_333, 666_666):
        for power in (1, 2):
            correlation = np.corrcoef(values[:-lag] ** power, values[lag:] ** power)[0, 1]
            assert abs(correlation) < STANDARD_ERRORS / np.sqrt(len(values) - lag)


def test_each_block_gives_box_and_mullers_pair_also_at_the_extreme_bits(monkeypatch):
    edges = np.array([0, 1, 2, 2**31, 2**32 - 2, 2**32 - 1])
    others = np.random.default_rng(0).integers(2**32, size=30)
    first, second = (each.reshape(1, -1) for each in np.meshgrid(*[np.append(edges, others)] * 2))
    words = first.astype(np.uint32), second.astype(np.uint32)
    monkeypatch.setattr(noise, "internal", lambda *_: SimpleNamespace(bind=lambda *_: words))
    radius = np.sqrt(-2 * np.log((first // 2 + 0.5) / 2**31))
    angle = np.pi * ((second // 2 + 0.5) / 2**31 + 0.5 - first % 2)
    found = noise.standard_normals(jax.random.key(0), (2, first.size), np.float32)
    # A uniform rounded to float32 leaves the radius uncertain by eps / radius.
    error = np.abs(found - radius * np.concatenate([np.cos(angle), np.sin(angle)]))
    assert (error < 4 * np.finfo(np.float32).eps * (radius + 1 / radius)).all()
