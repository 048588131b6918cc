"""Refuse, by name, random effects whose variances no data of this design could tell apart."""

import itertools
from collections.abc import Sequence

import numpy as np

from robabc_jax.core.errors import InputError
from robabc_jax.models.linear.grouping import Factor
from robabc_jax.models.linear.structure import Effects, sum_by

_TOLERANCE = 1e-9


def check_identifiable(effects: Sequence[Effects], factors: Sequence[Factor], fixed: np.ndarray) -> None:
    """``fixed`` has orthogonal columns of mean square 1."""
    rows = len(fixed)
    for own, factor in zip(effects, factors, strict=True):
        for name, column in zip(own.names, own.columns.T, strict=True):
            explained = (sum_by(own.index, fixed * column[:, None], len(own.levels)) ** 2).sum() / rows
            if explained > (1 - _TOLERANCE) * rows:
                raise InputError(
                    f"the random effect {name} of {own.group} is not identifiable: the fixed effects already "
                    f"fit it for every level. Take {own.group} out of the fixed part, or drop the random term"
                )
        # Inner products of the matrices ∂V/∂θⱼ, the identity included.
        patterns = np.asarray(factor.patterns)
        traces = np.einsum("jlaa->j", patterns)
        flat = patterns.reshape(len(patterns), -1)
        gram = np.block([[flat @ flat.T, traces[:, None]], [traces, np.array([rows])]])
        lengths = np.sqrt(np.maximum(np.diag(gram), _TOLERANCE))
        if np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[0] < _TOLERANCE:
            raise InputError(
                f"the variances of ({' + '.join(own.names)} | {own.group}) are not identifiable: its "
                "levels have too few rows, or too little variation within them, for so many random effects"
            )
    for a, b in itertools.combinations(effects, 2):
        if len(a.levels) == len(b.levels) and set(a.names) & set(b.names):
            pairs = np.unique(a.index.astype(int) * len(b.levels) + b.index)
            if len(pairs) == len(a.levels):
                raise InputError(
                    f"{a.group} and {b.group} group the rows in the same way, so their variances are not "
                    "identifiable. Drop one of the two terms"
                )
